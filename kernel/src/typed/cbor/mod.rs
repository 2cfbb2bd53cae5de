//! Values as CBOR, through `ciborium`. Nothing else names that crate.

mod any_length;

use std::io;

use ciborium::{de, ser};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::stack::Gauge;
use super::{Reason, whole};
use any_length::AnyLength;

pub(super) fn encode<V: Serialize + ?Sized>(value: &V, gauge: &Gauge) -> Result<Vec<u8>, Reason> {
    let mut bytes = Vec::new();
    match ciborium::into_writer(value, Gauged(&mut bytes, gauge)) {
        Ok(()) => Ok(bytes),
        Err(ser::Error::Value(reason)) => Err(Reason(reason)),
        Err(ser::Error::Io(error)) => Err(Reason(error.to_string())),
    }
}

pub(super) fn decode<V: DeserializeOwned>(mut bytes: &[u8], gauge: &Gauge) -> Result<V, Reason> {
    // The gauge stands in for the limit on depth.
    match de::from_reader_with_recursion_limit(Gauged(&mut bytes, gauge), usize::MAX) {
        Ok(AnyLength(value)) => whole(value, bytes),
        Err(de::Error::Semantic(_, reason)) => Err(Reason(reason)),
        Err(_) => Err(Reason("it is not well-formed CBOR".into())),
    }
}

/// Checks the stack at each read and write.
struct Gauged<'a, T>(T, &'a Gauge);

impl io::Write for Gauged<'_, &mut Vec<u8>> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl io::Read for Gauged<'_, &mut &[u8]> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read(buffer)
    }

    #[inline]
    fn read_exact(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        self.1.check().map_err(io::Error::other)?;
        self.0.read_exact(buffer)
    }
}
