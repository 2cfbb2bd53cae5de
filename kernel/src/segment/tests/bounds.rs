//! Memory and descriptors stay within their limits, and come back.

use super::*;

#[test]
fn a_small_cache_keeps_what_is_hot_and_is_given_back() {
    let (env, rows) = (env(), numbered(2_000, 100));
    let metas = [1, 2, 3, 4, 5].map(|id| write(&env, id, &rows, 512, Compression::Lz4));
    for mode in MODES {
        let cache = Cache::new(&env, 30_000, 2, mode);
        let segments = metas.each_ref().map(|meta| open(&cache, meta));
        assert_eq!((cache.stats().bytes, cache.stats().open_files), (0, 0));
        let open_files = if mode == MAPPED { 0 } else { 2 };

        let mut late_hot_misses = 0;
        for (turn, row) in rows.iter().enumerate() {
            assert!(
                get(&segments[turn % 5], &row.0, Seq::MAX)
                    .unwrap()
                    .is_some()
            );
            let before = cache.stats();
            assert!(before.bytes <= 30_000 && before.open_files <= open_files);
            if turn >= 1_000 {
                assert!(get(&segments[0], &rows[0].0, Seq::MAX).unwrap().is_some());
            }
            if turn >= 1_500 {
                late_hot_misses += cache.stats().misses - before.misses;
            }
        }
        assert_eq!(late_hot_misses, 0);
        assert!(cache.stats().bytes > 25_000);
        assert_eq!(cache.stats().open_files, open_files);

        drop(segments);
        assert_eq!((cache.stats().bytes, cache.stats().open_files), (0, 0));
    }
}

#[test]
fn threads_share_a_tiny_cache_and_one_descriptor() {
    let (env, rows) = (env(), Arc::new(numbered(600, 40)));
    let cache = Cache::new(&env, 8_000, 1, POSITIONAL);
    let segments = [1, 2, 3].map(|id| open(&cache, &write(&env, id, &rows, 64, Compression::Lz4)));
    let tasks = [1, 7, 11, 13].map(|stride| {
        let cache = cache.clone();
        let (segments, rows) = (segments.clone(), rows.clone());
        let body = move || {
            for turn in 0..3_000 {
                let row = &rows[turn * stride % rows.len()];
                let found = get(&segments[turn % 3], &row.0, Seq::MAX).unwrap();
                assert_eq!(found.unwrap().value.unwrap(), row.3);
                assert!(cache.stats().bytes <= 8_000 && cache.stats().open_files <= 1);
            }
        };
        env.spawn("reader", body).unwrap()
    });
    for task in tasks {
        task.join().unwrap();
    }
    drop(segments);
    assert_eq!((cache.stats().bytes, cache.stats().open_files), (0, 0));
}

#[test]
fn a_failed_open_is_not_remembered_and_holds_no_descriptor() {
    for mode in MODES {
        let (env, rows) = (env(), numbered(10, 10));
        let meta = write(&env, 1, &rows, 64, Compression::None);
        write(&env, 2, &rows, 64, Compression::None);
        let cache = Cache::new(&env, 1 << 20, 2, mode);
        let segment = open(&cache, &meta);
        let rename = |from, to| env.fs().rename(&path_of(from), &path_of(to)).unwrap();
        let failure = || get(&segment, &rows[0].0, Seq::MAX).unwrap_err().to_string();

        rename(1, 9);
        assert!(failure().contains("missing"));
        assert_eq!(reports(&segment).len(), 1);
        rename(2, 1);
        assert!(failure().contains("another segment"));
        assert_eq!(cache.stats().open_files, 0);
        rename(9, 1);
        assert!(get(&segment, &rows[0].0, Seq::MAX).unwrap().is_some());
    }
}
