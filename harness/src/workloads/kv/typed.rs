//! Keyspaces read and written as typed ones.
//!
//! Each key and value of a trace stands for one of a Rust type. The oracle holds them as the bytes
//! that `docs/format.md` specifies, which the encoders here write without the kernel's help. So a
//! key out of order, a wrong byte and a wrong decoding all show as a wrong answer.

use std::ops::Bound;

use serde::{Deserialize, Serialize};
use stormkeel::typed::{Reader, TypedIter, TypedKeyspace};
use stormkeel::{Bytes, Keyspace, Result};
use stormkeel_crashtest::internal::mix;

use super::data::{Key, Keys};
use crate::workloads::oracle::Bounds;

pub(super) type TypedKey = (String, i64, Part);
pub(super) type TypedValue = (u64, i32, Option<String>, Vec<u8>);

/// The last element of a key. Its variants hold every other kind of thing that a key can.
#[derive(Clone, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(super) enum Part {
    Nothing,
    Flag(bool, char),
    Narrow { signed: i8, unsigned: u16 },
    Wide(i128, u128),
    Real(f64, f32),
    List(Vec<u32>),
    Maybe(Option<i32>),
}

/// Some are prefixes of others, and some hold the byte that ends a string.
const NAMES: &[&str] = &["", "\0", "\0\0", "a", "a\0", "a\u{1}", "ab", "\u{10FFFF}"];
const NUMBERS: &[i64] = &[i64::MIN, -256, -1, 0, 1, 255, 256, i64::MAX];
const REALS: &[f64] = &[f64::NEG_INFINITY, -2.5, -1e-30, 0.0, 1.0, f64::INFINITY];
/// Both sides of each step in the width of a value's integers.
const STEPS: &[u64] = &[0, 250, 251, 0xFFFF, 1 << 16, 0xFFFF_FFFF, 1 << 32, u64::MAX];

/// Choices that depend on some bytes alone.
struct HashPicker(u64);

impl HashPicker {
    fn of(bytes: &[u8]) -> HashPicker {
        let fold = |sum, byte: &u8| mix(sum ^ u64::from(*byte));
        HashPicker(bytes.iter().rev().take(16).fold(bytes.len() as u64, fold))
    }

    fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        self.0 = mix(self.0);
        items[(self.0 % items.len() as u64) as usize]
    }
}

pub(super) fn key(Key(bytes): &Key) -> TypedKey {
    let mut picker = HashPicker::of(bytes);
    let (name, number) = (picker.pick(NAMES), picker.pick(NUMBERS));
    let (other, real) = (picker.pick(NUMBERS), picker.pick(REALS));
    let part = match picker.pick(&[0, 1, 2, 3, 4, 5, 6]) {
        0 => Part::Nothing,
        1 => Part::Flag(other < 0, picker.pick(&['\0', 'a', 'é', char::MAX])),
        2 => Part::Narrow {
            signed: other as i8,
            unsigned: picker.pick(NUMBERS) as u16,
        },
        3 => Part::Wide(i128::from(other) << 40, picker.pick(NUMBERS) as u128),
        4 => Part::Real(real, picker.pick(REALS) as f32),
        5 => Part::List(vec![other as u32; picker.pick(&[0, 1, 2])]),
        _ => Part::Maybe((other != 1).then_some(other as i32)),
    };
    (name.to_owned(), number, part)
}

pub(super) fn value(bytes: &[u8]) -> TypedValue {
    let mut picker = HashPicker::of(bytes);
    let note = picker
        .pick(&[false, true])
        .then(|| picker.pick(NAMES).into());
    let signed = picker.pick(&[i32::MIN, -126, -125, 0, 125, 126, i32::MAX]);
    (picker.pick(STEPS), signed, note, bytes.to_vec())
}

pub(super) fn key_bytes((name, number, part): &TypedKey) -> Vec<u8> {
    // Big-endian, with the sign bit flipped.
    let signed = |number: i128, width: usize| {
        let mut bytes = number.to_be_bytes()[16 - width..].to_vec();
        bytes[0] ^= 0x80;
        bytes
    };
    let real = |bits: &[u8]| match bits[0] < 0x80 {
        true => [&[bits[0] ^ 0x80], &bits[1..]].concat(),
        false => Vec::from_iter(bits.iter().map(|byte| !byte)),
    };
    let (variant, fields): (u32, Vec<Vec<u8>>) = match *part {
        Part::Nothing => (0, Vec::new()),
        Part::Flag(flag, letter) => {
            let letter = u32::from(letter).to_be_bytes();
            (1, vec![vec![flag.into()], letter.into()])
        }
        Part::Narrow {
            signed: a,
            unsigned: b,
        } => (2, vec![signed(a.into(), 1), b.to_be_bytes().into()]),
        Part::Wide(a, b) => (3, vec![signed(a, 16), b.to_be_bytes().into()]),
        Part::Real(a, b) => (4, vec![real(&a.to_be_bytes()), real(&b.to_be_bytes())]),
        Part::List(ref items) => {
            let items = items.iter().map(|item| item.to_be_bytes());
            let items = items.map(|item| [&[1], &item[..]].concat());
            (5, items.chain([vec![0]]).collect())
        }
        Part::Maybe(None) => (6, vec![vec![0]]),
        Part::Maybe(Some(inner)) => (6, vec![vec![1], signed(inner.into(), 4)]),
    };
    let (number, variant) = (signed((*number).into(), 8), variant.to_be_bytes().into());
    [name_bytes(name), number, variant, fields.concat()].concat()
}

fn name_bytes(name: &str) -> Vec<u8> {
    let escaped = name.bytes().flat_map(|byte| match byte {
        0 => vec![0, 0xFF],
        other => vec![other],
    });
    escaped.chain([0, 0]).collect()
}

pub(super) fn value_bytes((unsigned, signed, note, body): &TypedValue) -> Vec<u8> {
    let integer = |number: u64| {
        let bytes = number.to_le_bytes();
        match number {
            ..=250 => vec![bytes[0]],
            251..=0xFFFF => [&[251], &bytes[..2]].concat(),
            0x1_0000..=0xFFFF_FFFF => [&[252], &bytes[..4]].concat(),
            _ => [&[253], &bytes[..]].concat(),
        }
    };
    let counted = |bytes: &[u8]| [&integer(bytes.len() as u64), bytes].concat();
    let doubled = 2 * i64::from(*signed);
    let signed = if doubled < 0 { -doubled - 1 } else { doubled };
    let note = note.as_ref().map(|note| counted(note.as_bytes()));
    let note = note.map_or(vec![0], |note| [vec![1], note].concat());
    let fields = [*unsigned, signed as u64].map(integer).concat();
    [fields, note, counted(body)].concat()
}

/// The typed keys that some [`Keys`] stand for.
enum Selection {
    Name(String),
    NameAndNumber(String, i64),
    Range(Bound<TypedKey>, Bound<TypedKey>),
}

fn select(keys: &Keys) -> Selection {
    match keys {
        Keys::All => Selection::Range(Bound::Unbounded, Bound::Unbounded),
        Keys::Range(lower, upper) => {
            Selection::Range(lower.as_ref().map(key), upper.as_ref().map(key))
        }
        Keys::Prefix(prefix) => match key(prefix) {
            (name, number, _) if prefix.0.len() > 2 => Selection::NameAndNumber(name, number),
            (name, ..) => Selection::Name(name),
        },
    }
}

pub(super) fn bounds(keys: &Keys) -> Bounds {
    let prefix = match select(keys) {
        Selection::Range(lower, upper) => {
            return (lower.as_ref().map(key_bytes), upper.as_ref().map(key_bytes));
        }
        Selection::Name(name) => name_bytes(&name),
        Selection::NameAndNumber(name, number) => {
            let whole = key_bytes(&(name, number, Part::Nothing));
            whole[..whole.len() - size_of::<u32>()].to_vec()
        }
    };
    Keys::Prefix(Key(prefix)).bounds()
}

/// The range to delete, or none for a prefix, which a typed keyspace has no call to delete.
pub(super) fn range(keys: &Keys) -> Option<(Bound<TypedKey>, Bound<TypedKey>)> {
    match select(keys) {
        Selection::Range(lower, upper) => Some((lower, upper)),
        _ => None,
    }
}

pub(super) fn of(keyspace: &Keyspace) -> TypedKeyspace<TypedKey, TypedValue> {
    keyspace.typed()
}

pub(super) fn scan(keyspace: &Keyspace, keys: &Keys) -> Result<Entries> {
    let typed = of(keyspace);
    Ok(Entries::Typed(match select(keys) {
        _ if *keys == Keys::All => typed.iter(),
        Selection::Name(name) => typed.prefix((name,))?,
        Selection::NameAndNumber(name, number) => typed.prefix((name, number))?,
        Selection::Range(lower, upper) => typed.range((lower.as_ref(), upper.as_ref()))?,
    }))
}

pub(super) fn scan_in<'a, R: Reader>(
    reader: &'a R,
    keyspace: &Keyspace,
    keys: &Keys,
) -> Result<Entries<R::Iter<'a>>> {
    let typed = of(keyspace);
    Ok(Entries::Typed(match select(keys) {
        Selection::Name(name) => typed.prefix_in(reader, (name,))?,
        Selection::NameAndNumber(name, number) => typed.prefix_in(reader, (name, number))?,
        Selection::Range(lower, upper) => {
            typed.range_in(reader, (lower.as_ref(), upper.as_ref()))?
        }
    }))
}

/// A scan of either kind, which gives its entries as the oracle holds them.
pub(super) enum Entries<I = stormkeel::Iter> {
    Plain(I),
    Typed(TypedIter<TypedKey, TypedValue, I>),
}

impl<I: DoubleEndedIterator<Item = Result<(Bytes, Bytes)>>> Entries<I> {
    pub fn take_one(&mut self, backward: bool) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        fn step<I: DoubleEndedIterator>(iter: &mut I, backward: bool) -> Option<I::Item> {
            match backward {
                true => iter.next_back(),
                false => iter.next(),
            }
        }
        Ok(match self {
            Entries::Plain(iter) => {
                let entry = step(iter, backward).transpose()?;
                entry.map(|(key, value)| (key.to_vec(), value.to_vec()))
            }
            Entries::Typed(iter) => {
                let entry = step(iter, backward).transpose()?;
                entry.map(|(key, value)| (key_bytes(&key), value_bytes(&value)))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oracles_bytes_sort_as_the_typed_keys_do() {
        let keys =
            Vec::from_iter((0..1500_u16).map(|number| key(&Key(number.to_be_bytes().into()))));
        let bytes = Vec::from_iter(keys.iter().map(key_bytes));
        for (a, a_bytes) in keys.iter().zip(&bytes) {
            for (b, b_bytes) in keys.iter().zip(&bytes) {
                assert_eq!(a.partial_cmp(b), Some(a_bytes.cmp(b_bytes)), "{a:?} {b:?}");
            }
        }
    }
}
