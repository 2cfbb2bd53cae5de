//! Short lives do not pile up files.

use stormkeel::Db;

use crate::support::{Outcome, count, file_sizes, key};

#[test]
fn many_cycles_leave_few_files() -> Outcome {
    let dir = tempfile::tempdir()?;
    for number in 0..100 {
        let db = Db::open(&dir)?;
        if number % 4 != 0 {
            db.put(key(number), "value")?;
        }
        db.close()?;
        let sizes = file_sizes(&dir, "");
        assert!(sizes.len() <= 40, "{sizes:?}");
    }
    assert_eq!(count(&Db::open(&dir)?), 75);
    Ok(())
}
