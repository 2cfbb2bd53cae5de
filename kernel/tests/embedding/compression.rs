//! Cold segments in zstd, with and without the feature.

use stormkeel::{Compression, Db};

use crate::support::Outcome;

#[cfg(feature = "zstd")]
#[test]
fn zstd_is_smaller_and_reads_back_under_any_setting() -> Outcome {
    let value = |number: u32| format!("{:0>200}", u64::from(number).pow(5));
    let mut sizes = Vec::new();
    for compression in [Compression::Lz4, Compression::Zstd] {
        let dir = tempfile::tempdir()?;
        let db = Db::builder(&dir)
            .compression(compression)
            .block_bytes(8192)
            .open()?;
        let mut batch = db.batch();
        for number in 0..2000_u32 {
            batch.put(&db.default_keyspace(), number.to_be_bytes(), value(number));
        }
        batch.commit()?;
        db.compact()?;
        db.close()?;

        let db = Db::open(&dir)?;
        assert!(db.verify()?.damage.is_empty());
        let values = db.iter().map(|entry| entry.unwrap().1.to_vec());
        assert!(values.eq((0..2000).map(|number| value(number).into_bytes())));
        sizes.push(crate::support::file_sizes(&dir, ".seg").iter().sum::<u64>());
    }
    assert!(sizes[1] < sizes[0], "{sizes:?}");
    Ok(())
}

#[cfg(not(feature = "zstd"))]
#[test]
fn zstd_is_refused_by_name() -> Outcome {
    let dir = tempfile::tempdir()?;
    let error = Db::builder(&dir)
        .compression(Compression::Zstd)
        .open()
        .unwrap_err();
    assert!(error.to_string().contains("cargo feature `zstd`"));
    Ok(())
}
