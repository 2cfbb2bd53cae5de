//! Snapshots as the seekable streams that openraft sends in chunks.

mod format;
mod incoming;
mod outgoing;

use std::fmt;
use std::future::poll_fn;
use std::io::{self, SeekFrom};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use stormkeel::env::Env;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::generations::Generations;
use super::{Error, Result, View};
use incoming::Incoming;
use outgoing::Outgoing;

/// A snapshot on its way: the `SnapshotData` of a [`TypeConfig`](super::TypeConfig).
///
/// One that was built can be read, and one from `begin_receiving_snapshot` can be written. Neither
/// holds more than a few MiB, beside the largest value. A writer may go back and repeat bytes, but
/// may leave no gap, and must start over after an error. `shutdown` fails unless the whole has come.
pub struct SnapshotStream {
    side: Side,
    offset: u64,
    seek: Option<SeekFrom>,
}

enum Side {
    Outgoing(Outgoing),
    Incoming(Incoming),
}

impl SnapshotStream {
    pub(super) fn outgoing(env: &Env, view: View, position: Vec<u8>) -> SnapshotStream {
        SnapshotStream::new(Side::Outgoing(Outgoing::new(env, view, position)))
    }

    pub(super) fn incoming(generations: &Arc<Generations>) -> SnapshotStream {
        SnapshotStream::new(Side::Incoming(Incoming::new(generations)))
    }

    fn new(side: Side) -> SnapshotStream {
        SnapshotStream {
            side,
            offset: 0,
            seek: None,
        }
    }

    /// Gets all of the stream into a generation. One that was built in this process is copied.
    pub(super) async fn receive_into(self, generations: &Arc<Generations>) -> Result<Incoming> {
        let mut incoming = match self.side {
            Side::Incoming(incoming) if incoming.is_for(generations) => incoming,
            Side::Incoming(_) => return Err(Error::bad_snapshot("another group has received it")),
            Side::Outgoing(mut outgoing) => {
                let mut incoming = Incoming::new(generations);
                while poll_fn(|context| copy_some(context, &mut outgoing, &mut incoming)).await? > 0
                {
                }
                incoming
            }
        };
        poll_fn(|context| incoming.poll_finished(context)).await?;
        Ok(incoming)
    }

    fn writer(&mut self) -> io::Result<&mut Incoming> {
        match &mut self.side {
            Side::Incoming(incoming) => Ok(incoming),
            Side::Outgoing(_) => Err(unsupported("a snapshot that was built cannot be written")),
        }
    }
}

fn copy_some(
    context: &mut Context<'_>,
    outgoing: &mut Outgoing,
    incoming: &mut Incoming,
) -> Poll<Result<usize>> {
    let offset = incoming.received_bytes();
    let bytes = ready!(outgoing.poll_at(context, offset))?;
    incoming.poll_write_at(context, offset, bytes)
}

fn unsupported(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, reason)
}

impl AsyncRead for SnapshotStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        let Side::Outgoing(outgoing) = &mut stream.side else {
            let reason = "a snapshot that is being received cannot be read";
            return Poll::Ready(Err(unsupported(reason)));
        };
        let bytes = ready!(outgoing.poll_at(context, stream.offset)).map_err(Error::into_io)?;
        let length = bytes.len().min(buffer.remaining());
        buffer.put_slice(&bytes[..length]);
        stream.offset += length as u64;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for SnapshotStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let offset = self.offset;
        let written = ready!(self.writer()?.poll_write_at(context, offset, bytes));
        // After an error, openraft seeks to the start only if it believes that it is elsewhere.
        self.offset = written.as_ref().map_or(0, |length| offset + *length as u64);
        Poll::Ready(written.map_err(Error::into_io))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer()?.poll_staged(context).map_err(Error::into_io)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let finished = self.writer()?.poll_finished(context);
        finished.map_err(Error::into_io)
    }
}

impl AsyncSeek for SnapshotStream {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        self.seek = Some(target);
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let (base, distance) = match self.seek {
            None => (Ok(self.offset), 0),
            Some(SeekFrom::Start(offset)) => (Ok(offset), 0),
            Some(SeekFrom::Current(distance)) => (Ok(self.offset), distance),
            Some(SeekFrom::End(distance)) => match &mut self.side {
                Side::Outgoing(outgoing) => (ready!(outgoing.poll_length(context)), distance),
                Side::Incoming(incoming) => (Ok(incoming.received_bytes()), distance),
            },
        };
        self.seek = None;
        let offset = base.map_err(Error::into_io)?.checked_add_signed(distance);
        self.offset = offset.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidInput, "the seek leaves the snapshot")
        })?;
        Poll::Ready(Ok(self.offset))
    }
}

impl fmt::Debug for SnapshotStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotStream")
            .field("is_incoming", &matches!(self.side, Side::Incoming(_)))
            .field("offset", &self.offset)
            .finish_non_exhaustive()
    }
}
