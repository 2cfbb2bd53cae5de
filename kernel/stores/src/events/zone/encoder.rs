//! Gathers the values of one column, and encodes them with their summary and indexes.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64;

use super::column::flag;
use super::descriptor::Summary;
use super::index;
use super::mask::Mask;
use super::packed::Scale;
use crate::events::bytes::Put;
use crate::events::catalog::Indexes;
use crate::events::key::{Class, Key, number_of};
use crate::events::{Index, ValueRef};

/// Up to this span, a bit for each number finds the distinct ones faster than sorting does.
const COUNTED_SPAN: u64 = 1 << 16;

/// Texts this short on average gain little from LZ4, and are searched in place instead.
const SHORT_TEXT_BYTES: usize = 12;

pub struct Encoder {
    class: Class,
    /// For each row that is not null, its number, or its text's place in `texts`.
    numbers: Vec<i64>,
    null_rows: Vec<usize>,
    texts: Texts,
}

/// The distinct texts, in the order in which they came.
#[derive(Default)]
struct Texts {
    bytes: Vec<u8>,
    entries: Vec<Text>,
    places: HashTable<u32>,
}

struct Text {
    hash: u64,
    start: usize,
    end: usize,
}

pub struct Encoded {
    pub record: Vec<u8>,
    pub summary: Summary,
    pub indexes: Vec<(Index, Vec<u8>)>,
}

impl Texts {
    #[inline]
    fn get(&self, place: usize) -> &[u8] {
        let entry = &self.entries[place];
        &self.bytes[entry.start..entry.end]
    }

    #[inline]
    fn intern(&mut self, text: &[u8]) -> u32 {
        let hash = xxh3_64(text);
        if let Some(place) = self.places.find(hash, |at| self.get(*at as usize) == text) {
            return *place;
        }
        let (place, start) = (self.entries.len() as u32, self.bytes.len());
        self.bytes.extend_from_slice(text);
        let end = self.bytes.len();
        self.entries.push(Text { hash, start, end });
        let rehash = |at: &u32| self.entries[*at as usize].hash;
        self.places.insert_unique(hash, place, rehash);
        place
    }

    /// The places, in the order of their texts.
    fn sorted(&self) -> Vec<usize> {
        let mut order = Vec::from_iter((0..self.entries.len()).map(|place| {
            let (text, mut head) = (self.get(place), [0; 8]);
            let length = text.len().min(8);
            head[..length].copy_from_slice(&text[..length]);
            (u64::from_be_bytes(head), place)
        }));
        order.sort_unstable_by(|a, b| {
            (a.0.cmp(&b.0)).then_with(|| self.get(a.1).cmp(self.get(b.1)))
        });
        order.into_iter().map(|(_, place)| place).collect()
    }
}

impl Encoder {
    pub fn new(class: Class) -> Encoder {
        Encoder {
            class,
            numbers: Vec::new(),
            null_rows: Vec::new(),
            texts: Texts::default(),
        }
    }

    /// A value of another class, which only damage can bring, counts as null.
    #[inline]
    pub fn push(&mut self, value: ValueRef<'_>) {
        let number = match (self.class, value) {
            (Class::Text, ValueRef::Text(text)) => Some(self.texts.intern(text.as_bytes()).into()),
            (Class::Text, _) => None,
            _ => number_of(value),
        };
        match number {
            Some(number) => self.numbers.push(number),
            None => self.null_rows.push(self.rows()),
        }
    }

    /// Encodes what was pushed, and starts anew. A bitmap is built for up to `most_bitmaps` texts.
    pub fn finish(&mut self, wanted: Indexes, most_bitmaps: usize) -> Encoded {
        let mut encoded = Encoded {
            record: vec![0],
            summary: Summary {
                nulls: self.null_rows.len(),
                indexes: Indexes::default(),
                bounds: None,
            },
            indexes: Vec::new(),
        };
        if !self.null_rows.is_empty() {
            let mut nulls = Mask::none(self.rows());
            self.null_rows.iter().for_each(|row| nulls.insert(*row));
            encoded.record[0] |= flag::NULLS;
            nulls.write(&mut encoded.record);
        }
        let is_bulky = match self.class {
            Class::Text => self.encode_texts(wanted, most_bitmaps, &mut encoded),
            _ => self.encode_numbers(wanted, &mut encoded),
        };
        if is_bulky {
            let mut compressed = vec![encoded.record[0] | flag::COMPRESSED];
            compressed.put_compressed(&encoded.record[1..]);
            if compressed.len() * 8 < encoded.record.len() * 7 {
                encoded.record = compressed;
            }
        }
        encoded.summary.indexes = encoded.indexes.iter().map(|(index, _)| *index).collect();

        self.numbers.clear();
        self.null_rows.clear();
        self.texts.bytes.clear();
        self.texts.entries.clear();
        self.texts.places.clear();
        encoded
    }

    #[inline]
    fn rows(&self) -> usize {
        self.numbers.len() + self.null_rows.len()
    }

    /// Returns whether LZ4 is worth a try.
    fn encode_numbers(&mut self, wanted: Indexes, encoded: &mut Encoded) -> bool {
        let distinct = distinct(&self.numbers);
        let (scale, places) = (Scale::of(&distinct), Scale::below(distinct.len()));
        if let (Some(first), Some(last)) = (distinct.first(), distinct.last()) {
            encoded.summary.bounds = Some((Key::number(*first), Key::number(*last)));
        }
        encoded.indexes = index::of_numbers(&distinct, wanted);

        let plain_bits = self.rows() * scale.bits as usize;
        let dictionary_bits =
            distinct.len() * scale.bits as usize + self.rows() * places.bits as usize;
        if scale.bits <= 16 || dictionary_bits * 4 > plain_bits * 3 {
            self.fill_nulls(scale.base);
            scale.write(&self.numbers, &mut encoded.record);
        } else {
            encoded.record[0] |= flag::DICTIONARY;
            encoded.record.put_number(distinct.len() as u64);
            scale.write(&distinct, &mut encoded.record);
            for number in &mut self.numbers {
                *number = distinct.partition_point(|other| other < number) as i64;
            }
            self.fill_nulls(0);
            places.write(&self.numbers, &mut encoded.record);
        }
        scale.bits > 32
    }

    fn encode_texts(
        &mut self,
        wanted: Indexes,
        most_bitmaps: usize,
        encoded: &mut Encoded,
    ) -> bool {
        let order = self.texts.sorted();
        let mut codes = vec![0; order.len()];
        let (mut text, mut ends) = (Vec::with_capacity(self.texts.bytes.len()), Vec::new());
        for (code, &place) in order.iter().enumerate() {
            codes[place] = code as i64;
            text.extend_from_slice(self.texts.get(place));
            ends.push(text.len() as i64);
        }
        for number in &mut self.numbers {
            *number = codes[*number as usize];
        }
        self.fill_nulls(0);

        let record = &mut encoded.record;
        record[0] |= flag::DICTIONARY;
        record.put_number(order.len() as u64);
        Scale::of(&ends).write(&ends, record);
        record.put_bytes(&text);
        Scale::below(order.len()).write(&self.numbers, record);

        let texts = Vec::from_iter(order.iter().map(|place| self.texts.get(*place)));
        if let (Some(first), Some(last)) = (texts.first(), texts.last()) {
            encoded.summary.bounds = Some(Summary::text_bounds(first, last));
        }
        if wanted.has(Index::Bitmap) && (2..=most_bitmaps).contains(&texts.len()) {
            let bitmaps = index::bitmaps(&texts, &self.numbers, &self.null_rows);
            encoded.indexes.push((Index::Bitmap, bitmaps));
        } else if wanted.has(Index::Xor) && texts.len() > 1 {
            let hashes = self.texts.entries.iter().map(|entry| entry.hash).collect();
            encoded
                .indexes
                .push((Index::Xor, index::xor_of_hashes(hashes)));
        }
        text.len() > SHORT_TEXT_BYTES * texts.len()
    }

    /// Gives each null row a place among the numbers. Afterwards `rows` is not to be trusted.
    fn fill_nulls(&mut self, filler: i64) {
        let (mut unmoved, mut end) = (self.numbers.len(), self.rows());
        self.numbers.resize(end, filler);
        for &row in self.null_rows.iter().rev() {
            let after = end - row - 1;
            self.numbers.copy_within(unmoved - after..unmoved, row + 1);
            self.numbers[row] = filler;
            (unmoved, end) = (unmoved - after, row);
        }
    }
}

/// In ascending order.
fn distinct(numbers: &[i64]) -> Vec<i64> {
    let bounds = |(least, most): (i64, i64), number: &i64| (least.min(*number), most.max(*number));
    let (least, most) = numbers.iter().fold((i64::MAX, i64::MIN), bounds);
    if numbers.is_empty() || most.abs_diff(least) >= COUNTED_SPAN {
        let mut sorted = numbers.to_vec();
        sorted.sort_unstable();
        sorted.dedup();
        return sorted;
    }
    let mut seen = Mask::none((most - least) as usize + 1);
    for number in numbers {
        seen.insert((number - least) as usize);
    }
    let mut sorted = Vec::with_capacity(seen.count());
    seen.for_each(|distance| sorted.push(least + distance as i64));
    sorted
}
