//! Tickets resolve in order, share syncs, and never hang.

use stormkeel::{Error, Ticket};

use crate::support::{Outcome, count, small, submit};

#[test]
fn tickets_share_syncs_in_order() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = small(&dir).open()?;
    let tickets: Vec<_> = (0..2000).map(|number| submit(&db, number)).collect();
    let seqs = tickets
        .into_iter()
        .map(|ticket| ticket.wait().unwrap().seq());
    assert!(seqs.is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(count(&db), 2000);
    assert!(db.stats()?.totals.syncs < 2000);
    Ok(())
}

#[test]
fn closing_resolves_every_ticket_truthfully() -> Outcome {
    let dir = tempfile::tempdir()?;
    let db = small(&dir).open()?;
    let tickets: Vec<_> = (0..500).map(|number| submit(&db, number)).collect();
    db.close()?;
    assert!(matches!(submit(&db, 500).wait(), Err(Error::Closed)));
    let committed = tickets.into_iter().flat_map(Ticket::wait).count();
    assert_eq!(count(&small(&dir).open()?), committed);
    Ok(())
}
