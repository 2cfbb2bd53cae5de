//! A store's handle, which the first operation that needs it opens for all clients.

use std::rc::Rc;

use stormkeel::Db;
use stormkeel::env::Mutex;

pub struct Lazy<T>(Mutex<Option<Rc<T>>>);

impl<T> Lazy<T> {
    /// A report of a deadlock calls its lock `name`.
    pub fn new(db: &Db, name: &'static str) -> Lazy<T> {
        Lazy(Mutex::new(db.env(), name, None))
    }

    pub fn get_or_open<E>(&self, open: impl FnOnce() -> Result<T, E>) -> Result<Rc<T>, E> {
        let mut handle = self.0.lock();
        if let Some(handle) = &*handle {
            return Ok(handle.clone());
        }
        Ok(handle.insert(Rc::new(open()?)).clone())
    }

    /// Drops the handle unless a client is using it. Nobody opens another before it is gone.
    pub fn drop_if_idle(&self) {
        let mut handle = self.0.lock();
        drop(handle.take_if(|handle| Rc::strong_count(handle) == 1));
    }
}
