//! The operations that every store has, because they are the database's.

use serde::{Deserialize, Deserializer, Serialize, de};

use super::tuning::Tuning;

/// An operation of a store, or one on the database below it.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct StoreOperation<Own>(pub(super) Either<Own>);

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Either<Own> {
    Db(DbOperation),
    Own(Own),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "kebab-case", deny_unknown_fields)]
pub(super) enum DbOperation {
    /// Ends the process, and opens the database in a new one. The old one crashes if a crash is
    /// due, and otherwise drops its handles.
    Open {
        /// Settings for this process alone.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        tuning: Option<Box<Tuning>>,
        /// Whether a read-only handle has a look before recovery.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        peek: bool,
    },
    /// Closes the database, while other clients may be using it.
    Close,
    /// Drops every handle, once the other clients are done.
    Drop,
    Sync,
    Checkpoint,
    Compact,
    Verify,
    /// Checks the figures against the settings.
    Stats,
    /// Makes a backup, and checks what a power cut would then leave of it.
    Backup {
        /// Whether a new read-only handle makes it.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        read_only: bool,
        /// Whether it reads the segments that it links or reuses.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        verify: bool,
        /// Whether it is added to the run's directory of backups.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        incremental: bool,
    },
    /// Keeps so many of the newest incremental backups, or with 0 removes the newest alone.
    PruneBackups {
        keep: u8,
    },
    /// Restores the incremental backup that is so many before the newest.
    RestoreBackup {
        back: u8,
    },
    /// Damages a segment that incremental backups have stored.
    SpoilBackup {
        file: u8,
        bit: u16,
        /// Whether the file ends there, or else has that bit flipped.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        cut: bool,
    },
    /// No client begins anything for this long.
    Sleep {
        ms: u16,
    },
    /// Tries to open the database for writing again.
    SecondWriter,
    /// Reads all through the last read-only handle, and then through a new one.
    ReadOnly,
    /// Checks that `health` tells of a halt, and of nothing without a cause.
    Health,
    Resume,
    /// On a copy of the disk with no room left, opens the database, empties it and writes again.
    WayOut {
        /// Whether the copy is what a power cut leaves, or else a kill.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        power_cut: bool,
        /// Whether it is `max_disk_bytes` that leaves no room, or else the disk.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        by_limit: bool,
    },
    /// Ends the work of the process. With all handles still held, the database is left alone until
    /// its files stop changing, and is then measured.
    Rest {
        /// Whether it is compacted first.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        compact: bool,
        /// Whether to wait out the default interval between checkpoints too.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        long: bool,
    },
}

const DB_OPERATIONS: &[&str] = &[
    "open",
    "close",
    "drop",
    "sync",
    "checkpoint",
    "compact",
    "verify",
    "stats",
    "backup",
    "prune-backups",
    "restore-backup",
    "spoil-backup",
    "sleep",
    "second-writer",
    "read-only",
    "health",
    "resume",
    "way-out",
    "rest",
];

impl DbOperation {
    /// A backup with the default options.
    pub const fn backup(read_only: bool) -> DbOperation {
        DbOperation::Backup {
            read_only,
            verify: true,
            incremental: false,
        }
    }

    pub fn simpler(&self) -> Vec<DbOperation> {
        let open = |tuning, peek| DbOperation::Open { tuning, peek };
        match self {
            DbOperation::Open { tuning, peek: true } => vec![open(tuning.clone(), false)],
            DbOperation::Open {
                tuning: Some(tuning),
                ..
            } => {
                let retuned = tuning.simpler().into_iter().map(|one| Some(Box::new(one)));
                let tunings = [None].into_iter().chain(retuned);
                tunings.map(|tuning| open(tuning, false)).collect()
            }
            DbOperation::Compact => vec![DbOperation::Checkpoint],
            _ => Vec::new(),
        }
    }
}

impl<Own> StoreOperation<Own> {
    pub(super) fn is_open(&self) -> bool {
        matches!(self.0, Either::Db(DbOperation::Open { .. }))
    }
}

impl<Own> From<DbOperation> for StoreOperation<Own> {
    fn from(operation: DbOperation) -> Self {
        StoreOperation(Either::Db(operation))
    }
}

/// Goes by the name, because an untagged enum cannot say what is wrong with an operation.
impl<'de, Own: Deserialize<'de>> Deserialize<'de> for StoreOperation<Own> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let fields = serde_json::Value::deserialize(deserializer)?;
        let name = fields["op"].as_str().unwrap_or_default().to_owned();
        let either = match DB_OPERATIONS.contains(&name.as_str()) {
            true => DbOperation::deserialize(fields).map(Either::Db),
            false => Own::deserialize(fields).map(Either::Own),
        };
        either.map(StoreOperation).map_err(|error| {
            let mut message = error.to_string();
            // The store lists only its own.
            if message.starts_with(&format!("unknown variant `{name}`")) {
                message += &format!(", `{}`", DB_OPERATIONS.join("`, `"));
            }
            de::Error::custom(message)
        })
    }
}
