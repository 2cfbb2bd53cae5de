//! A column gives back what was pushed, no index denies a value, and no bytes cause a panic.

use proptest::prelude::*;

use super::encoder::{Encoded, Encoder};
use super::*;
use crate::events::key::Class;

fn encode(class: Class, values: &[Value]) -> Encoded {
    let mut encoder = Encoder::new(class);
    values
        .iter()
        .for_each(|value| encoder.push(value.borrowed()));
    let wanted = match class {
        Class::Text => [Index::Bitmap, Index::Xor].into_iter().collect(),
        _ => [Index::Calendar, Index::Range, Index::Xor]
            .into_iter()
            .collect(),
    };
    encoder.finish(wanted, 3)
}

/// Ints of every width, with a common step, few or many of them distinct.
fn ints() -> impl Strategy<Value = Vec<Value>> {
    let shape = (0..64_u32, 1..4_i64, any::<i64>(), 1..200_usize);
    let draws = prop::collection::vec(prop::option::weighted(0.9, any::<i64>()), 1..200);
    (shape, draws).prop_map(|((shift, step, base, distinct), draws)| {
        let value = |row: usize| {
            let drawn = draws[row].and(draws[row % distinct]);
            drawn.map(|drawn| (drawn >> shift).wrapping_mul(step).wrapping_add(base / 4))
        };
        (0..draws.len()).map(|row| value(row).into()).collect()
    })
}

fn texts() -> impl Strategy<Value = Vec<Value>> {
    let text = prop_oneof!["[ab]", "(long and much the same ){0,3}[a-cé]{0,3}"];
    prop::collection::vec(
        prop::option::weighted(0.9, text).prop_map(Value::from),
        1..100,
    )
}

fn check(class: Class, values: &[Value]) {
    let encoded = encode(class, values);
    let column = Column::read(encoded.record[..].into(), class, values.len()).unwrap();
    for (row, value) in values.iter().enumerate() {
        assert_eq!(column.value(row).unwrap(), value.borrowed());
        if *value == Value::Null {
            continue;
        }
        let (code, key) = (column.code(row), column.key(column.code(row)).unwrap());
        assert!(
            column
                .unpack()
                .is_none_or(|codes| u64::from(codes[row]) == code)
        );
        assert_eq!(column.codes_below(&key), Ok(code.into()));
        assert_eq!(
            column.codes_below(&key.successor()),
            Ok(u128::from(code) + 1)
        );
        let (least, greatest) = encoded.summary.bounds.as_ref().unwrap();
        assert!(*least <= key && key <= *greatest);
        for (kind, record) in &encoded.indexes {
            let holds = match kind {
                Index::Xor => index::xor_may_hold(record, [index::hash(&key)].into_iter()),
                Index::Bitmap => {
                    index::rows_in_bitmaps(record, values.len(), false, |text| *text == key)
                        .map(|rows| rows.has(row))
                }
                _ => index::any_run(record, |first, last| *first <= key && key <= *last),
            };
            assert_eq!(holds, Ok(true), "{kind} denies {key:?}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(150))]

    #[test]
    fn values_come_back_and_every_index_admits_them(ints in ints(), texts in texts()) {
        check(Class::Int, &ints);
        check(Class::Text, &texts);
    }

    #[test]
    fn damaged_records_give_values_or_errors(ints in ints(), texts in texts(), at: usize, byte: u8) {
        for (class, values) in [(Class::Int, ints), (Class::Text, texts)] {
            let encoded = encode(class, &values);
            let damage = |mut record: Vec<u8>| {
                let at = at % record.len().min(if byte < 128 { 12 } else { usize::MAX });
                record[at] ^= byte.max(1);
                record
            };
            if let Ok(column) = Column::read(damage(encoded.record)[..].into(), class, values.len()) {
                let mut rows = Mask::all(values.len());
                column.retain(&mut rows, &[(0, 0), (2, 3)]);
                (0..values.len()).for_each(|row| _ = column.value(row));
            }
            for (_, record) in encoded.indexes {
                let record = damage(record);
                let _ = index::xor_may_hold(&record, [1].into_iter());
                let _ = index::any_run(&record, |_, _| false);
                let _ = index::rows_in_bitmaps(&record, values.len(), true, |_| true);
            }
        }
    }
}
