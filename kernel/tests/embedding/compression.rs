//! Cold segments in zstd, with and without the feature.

use stormkeel::{Compression, Db};

use crate::support::Outcome;

/// A copy of a database whose one segment is in zstd. It has 100 times `zstd ` under `cold`.
fn zstd_database() -> std::io::Result<tempfile::TempDir> {
    let dir = tempfile::tempdir()?;
    let original = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/embedding/zstd-database");
    for file in std::fs::read_dir(original)? {
        let file = file?;
        std::fs::copy(file.path(), dir.path().join(file.file_name()))?;
    }
    Ok(dir)
}

#[cfg(feature = "zstd")]
#[test]
fn a_zstd_database_opens_with_the_feature() -> Outcome {
    let dir = zstd_database()?;
    let value = Db::open(&dir)?.get("cold")?;
    assert_eq!(value.unwrap().to_vec(), b"zstd ".repeat(100));
    Ok(())
}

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

#[cfg(not(feature = "zstd"))]
#[test]
fn a_zstd_database_is_refused_and_never_taken_for_damage() -> Outcome {
    use stormkeel::Error;

    let dir = zstd_database()?;
    let builder = || Db::builder(&dir);
    let segment = dir.path().join("000005.seg");
    let before = std::fs::read(&segment)?;
    let mut outcomes = vec![
        builder().open().map(drop),
        builder().read_only(true).open().map(drop),
        builder().verify().map(drop),
        builder().repair().map(drop),
    ];
    // Repair then has only the segment itself to go by.
    std::fs::remove_file(dir.path().join("CHECKPOINT"))?;
    outcomes.push(builder().repair().map(drop));

    for outcome in outcomes {
        assert!(
            matches!(outcome, Err(Error::MissingFeature { feature, .. }) if feature == "zstd"),
            "{outcome:?}"
        );
    }
    assert_eq!(std::fs::read(&segment)?, before);
    Ok(())
}
