//! Numbers as people write them: with either decimal mark, and with thousands set apart.

use std::ops::RangeInclusive;

use super::Decimal;

/// The full-width forms of `+,-./` and the digits, which East Asian keyboards type.
const WIDE: RangeInclusive<char> = '\u{FF0B}'..='\u{FF19}';

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Number {
    Int(i64),
    Float(f64),
    /// A whole number past 64 bits, which as a float would lose digits.
    Huge(f64),
}

/// The value of up to 18 digits with perhaps a minus, and no leading zero. Most cells are such.
#[inline]
pub(super) fn plain_int(cell: &str) -> Option<i64> {
    let (sign, digits) = match cell.as_bytes() {
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    if matches!(digits, [] | [b'0', _, ..]) || digits.len() > 18 {
        return None;
    }
    let mut value = 0;
    for digit in digits.iter().map(|byte| byte.wrapping_sub(b'0')) {
        if digit > 9 {
            return None;
        }
        value = value * 10 + i64::from(digit);
    }
    Some(sign * value)
}

/// Whether the cell would lose its meaning as a number: 007, a phone number, an IP address.
pub(super) fn is_code(cell: &str) -> bool {
    let digits = cell.trim_start_matches(['-', '+']).as_bytes();
    let is_phone = cell.starts_with('+') && digits.len() >= 7 && !cell.contains(['.', ',']);
    matches!(digits, [b'0', b'0'..=b'9', ..])
        || is_phone
        || cell.parse::<std::net::Ipv4Addr>().is_ok()
}

pub(super) fn parse(cell: &str, decimal: Decimal) -> Option<Number> {
    let (mark, other_mark) = match decimal {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    };
    if !cell.is_ascii() && cell.contains(|letter| WIDE.contains(&letter)) {
        return parse(&narrowed(cell), decimal);
    }
    // Ledgers write a negative amount in brackets, or with the minus last.
    let negative = (cell.strip_prefix(['-', '\u{2212}']))
        .or_else(|| cell.strip_suffix('-'))
        .or_else(|| cell.strip_prefix('(')?.strip_suffix(')'));
    let unsigned = negative.or(cell.strip_prefix('+')).unwrap_or(cell);
    if !unsigned.starts_with(|first: char| first.is_ascii_digit() || first == mark) {
        return None;
    }
    let (whole, rest) =
        unsigned.split_at(unsigned.find([mark, 'e', 'E']).unwrap_or(unsigned.len()));

    let mut plain = String::from(if negative.is_some() { "-" } else { "" });
    match whole.chars().find(|letter| !letter.is_ascii_digit()) {
        None => plain.push_str(whole),
        Some(gap) if gap == other_mark || " '\u{2019}\u{A0}\u{202F}\u{2009}".contains(gap) => {
            let groups = Vec::from_iter(whole.split(gap));
            if !are_thousands(&groups, gap) {
                return None;
            }
            plain.extend(groups);
        }
        Some(_) => return None,
    }
    if rest.is_empty() {
        let huge = || plain.parse().ok().filter(|float: &f64| float.is_finite());
        return plain
            .parse()
            .ok()
            .map(Number::Int)
            .or_else(|| huge().map(Number::Huge));
    }
    if rest.contains(other_mark) || rest.ends_with(mark) {
        return None;
    }
    plain.extend(
        rest.chars()
            .map(|letter| if letter == mark { '.' } else { letter }),
    );
    let float = plain.parse::<f64>().ok()?;
    float.is_finite().then_some(Number::Float(float))
}

/// Whether the cell is a number but for a currency sign or a per cent sign.
pub(super) fn has_unit(cell: &str) -> bool {
    let bare = cell.replace(['$', '\u{20AC}', '\u{A3}', '\u{A5}', '%'], "");
    let is_number = |decimal| parse(bare.trim(), decimal).is_some();
    is_number(Decimal::Point) || is_number(Decimal::Comma)
}

fn narrowed(cell: &str) -> String {
    let narrow = |letter: char| match WIDE.contains(&letter) {
        true => char::from((u32::from(letter) - 0xFEE0) as u8),
        false => letter,
    };
    cell.chars().map(narrow).collect()
}

/// Groups of three, or as in India of two before the last.
fn are_thousands(groups: &[&str], gap: char) -> bool {
    let [first, middle @ .., last] = groups else {
        return false;
    };
    let all_of = |length| middle.iter().all(|group| group.len() == length);
    groups
        .iter()
        .all(|group| group.bytes().all(|byte| byte.is_ascii_digit()))
        && (1..=3).contains(&first.len())
        && !first.starts_with('0')
        && last.len() == 3
        && (all_of(3) || (gap == ',' && all_of(2)))
}
