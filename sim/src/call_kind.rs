//! The kinds of file call, as faults pick them and events name them.

use serde::{Deserialize, Serialize};

/// A method of [`Fs`](stormkeel::env::Fs) or [`File`](stormkeel::env::File).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum CallKind {
    /// `open` of an existing file.
    Open,
    /// `open` of a new file.
    Create,
    /// `metadata`.
    Metadata,
    /// `list_dir`.
    ListDir,
    /// `create_dir`.
    CreateDir,
    /// `remove_dir`.
    RemoveDir,
    /// `remove_file`.
    RemoveFile,
    /// `rename`.
    Rename,
    /// `hard_link`.
    HardLink,
    /// `sync_dir`.
    SyncDir,
    /// `lock`.
    Lock,
    /// `read_at`.
    Read,
    /// `write_at`.
    Write,
    /// `size`.
    Size,
    /// `set_size`.
    SetSize,
    /// `sync_data`.
    SyncData,
    /// `map`.
    Map,
    /// `free_bytes`.
    FreeBytes,
    /// `allocate`.
    Allocate,
}

impl CallKind {
    /// Whether this is `sync_data` or `sync_dir`.
    pub(crate) fn is_sync(self) -> bool {
        matches!(self, CallKind::SyncData | CallKind::SyncDir)
    }

    /// The name in traces, such as `sync-data`.
    pub fn name(self) -> &'static str {
        match self {
            CallKind::Open => "open",
            CallKind::Create => "create",
            CallKind::Metadata => "metadata",
            CallKind::ListDir => "list-dir",
            CallKind::CreateDir => "create-dir",
            CallKind::RemoveDir => "remove-dir",
            CallKind::RemoveFile => "remove-file",
            CallKind::Rename => "rename",
            CallKind::HardLink => "hard-link",
            CallKind::SyncDir => "sync-dir",
            CallKind::Lock => "lock",
            CallKind::Read => "read",
            CallKind::Write => "write",
            CallKind::Size => "size",
            CallKind::SetSize => "set-size",
            CallKind::SyncData => "sync-data",
            CallKind::Map => "map",
            CallKind::FreeBytes => "free-bytes",
            CallKind::Allocate => "allocate",
        }
    }
}
