//! Whatever a ticket's waker does, commits go on, other wakers are called, and the database closes.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Wake, Waker};

use stormkeel::{Db, Error, Receipt, Ticket};

use crate::support::{Brake, Outcome, PATIENCE, count, eventually, submit};

type Action = Mutex<Option<Box<dyn FnOnce() + Send>>>;

struct Hostile {
    on_wake: Action,
    on_drop: Action,
}

fn run(action: &Action) {
    let action = action.lock().unwrap().take();
    action.into_iter().for_each(|action| action());
}

impl Wake for Hostile {
    fn wake(self: Arc<Self>) {
        run(&self.on_wake);
    }
}

impl Drop for Hostile {
    fn drop(&mut self) {
        run(&self.on_drop);
    }
}

fn waker(
    on_wake: impl FnOnce() + Send + 'static,
    on_drop: impl FnOnce() + Send + 'static,
) -> Waker {
    Waker::from(Arc::new(Hostile {
        on_wake: Mutex::new(Some(Box::new(on_wake))),
        on_drop: Mutex::new(Some(Box::new(on_drop))),
    }))
}

fn poll(ticket: &mut Ticket, waker: &Waker) -> Poll<stormkeel::Result<Receipt>> {
    Pin::new(ticket).poll(&mut Context::from_waker(waker))
}

/// A ticket that holds the only clone of `waker`. The brake must be on.
fn awaited(db: &Db, number: u32, waker: Waker) -> Ticket {
    let mut ticket = submit(db, number);
    assert!(poll(&mut ticket, &waker).is_pending());
    ticket
}

/// A waker that sends what `action` returns.
fn sending<T: Send + 'static>(
    action: impl FnOnce() -> T + Send + 'static,
) -> (Waker, impl FnOnce() -> T) {
    let (sender, receiver) = mpsc::channel();
    let waker = waker(move || drop(sender.send(action())), || {});
    (waker, move || receiver.recv_timeout(PATIENCE).unwrap())
}

fn braked() -> (Db, Arc<Brake>) {
    let brake = Arc::new(Brake::default());
    let db = Db::builder("/db").env(brake.env(|_| {})).open().unwrap();
    brake.apply(&db);
    (db, brake)
}

#[test]
fn a_panic_harms_no_other_commit() -> Outcome {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in the payload's drop");
        }
    }

    let (db, brake) = braked();
    let (last, woken) = sending(|| ());
    let wakers = [
        waker(|| panic!("in wake"), || {}),
        waker(|| {}, || panic!("in drop")),
        waker(|| panic!("in wake"), || panic!("and in drop")),
        waker(|| std::panic::panic_any(Bomb), || {}),
        last,
    ];
    let tickets = (0..).zip(wakers);
    let tickets = Vec::from_iter(tickets.map(|(number, waker)| awaited(&db, number, waker)));
    brake.release();
    woken();
    for ticket in tickets {
        ticket.wait()?;
    }
    submit(&db, 5).wait()?;
    assert_eq!(count(&db), 6);
    Ok(db.close()?)
}

#[test]
fn dropping_the_last_handle_closes_the_database() -> Outcome {
    for is_in_drop in [false, true] {
        let (db, brake) = braked();
        let (env, handle) = (db.env().clone(), db.clone());
        let (sender, closed) = mpsc::channel();
        let close = move || {
            drop(handle);
            sender.send(()).unwrap();
        };
        let last = match is_in_drop {
            true => waker(|| panic!("on purpose"), close),
            false => waker(close, || {}),
        };
        let (next, woken) = sending(|| ());
        let tickets = [awaited(&db, 0, last), awaited(&db, 1, next)];
        drop(db);
        brake.release();
        closed.recv_timeout(PATIENCE)?;
        assert_eq!(count(&Db::builder("/db").env(env).open()?), 2);
        woken();
        assert!(tickets.into_iter().all(|ticket| ticket.wait().is_ok()));
    }
    Ok(())
}

#[test]
fn a_waker_may_make_any_call() -> Outcome {
    let (db, brake) = braked();
    let handle = db.clone();
    let (waker, ending) = sending(move || {
        handle.keyspace("new")?.put("key", "value")?;
        submit(&handle, 1).wait()?;
        let (inner, woken) = sending(|| ());
        if poll(&mut submit(&handle, 2), &inner).is_pending() {
            woken();
        }
        handle.compact()?;
        let keys = count(&handle);
        handle.close().map(|()| keys)
    });
    let ticket = awaited(&db, 0, waker);
    brake.release();
    assert_eq!(ending()?, 3);
    ticket.wait()?;
    assert!(matches!(db.put("key", ""), Err(Error::Closed)));
    Ok(())
}

#[test]
fn blocked_wakers_hold_up_no_commit_no_waker_and_no_close() -> Outcome {
    let (db, brake) = braked();
    let is_free = Arc::new(AtomicBool::new(false));
    let blocked = [0, 1, 2].map(|number| {
        let is_free = is_free.clone();
        let (waker, ended) = sending(move || eventually("freed", || is_free.load(SeqCst)));
        drop(awaited(&db, number, waker));
        ended
    });
    let (waker, woken) = sending(|| ());
    let ticket = awaited(&db, 3, waker);
    brake.release();
    woken();
    ticket.wait()?;
    submit(&db, 4).wait()?;
    db.close()?;
    is_free.store(true, SeqCst);
    blocked.into_iter().for_each(|ended| ended());
    Ok(())
}

#[test]
#[allow(unsafe_code, reason = "only a raw waker has a clone of its own")]
fn a_clone_or_a_drop_in_a_poll_may_wait_for_the_commit() -> Outcome {
    static PARTS: Mutex<Option<(Db, Arc<Brake>)>> = Mutex::new(None);
    static TABLE: RawWakerVTable = RawWakerVTable::new(clone, drop, drop, drop);
    fn finish_commits() {
        let (db, brake) = PARTS.lock().unwrap().take().unwrap();
        brake.release();
        db.sync().unwrap();
    }
    fn clone(data: *const ()) -> RawWaker {
        finish_commits();
        RawWaker::new(data, &TABLE)
    }

    let (db, brake) = braked();
    *PARTS.lock().unwrap() = Some((db.clone(), brake.clone()));
    // SAFETY: the table's functions do not use the pointer.
    let cloning = unsafe { Waker::new(std::ptr::null(), &TABLE) };
    assert!(poll(&mut submit(&db, 0), &cloning).is_ready());

    brake.apply(&db);
    *PARTS.lock().unwrap() = Some((db.clone(), brake));
    awaited(&db, 1, waker(|| {}, finish_commits)).wait()?;
    assert_eq!(count(&db), 2);
    Ok(())
}
