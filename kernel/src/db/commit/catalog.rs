//! Creates and drops keyspaces. Their names are entries of the system keyspace, so they are
//! logged, flushed and recovered like any others. An id is never used twice.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{CommitQueue, KeyspaceInfo, Request};
use crate::db::context::Context;
use crate::db::keys::{DEFAULT_NAME, Prefix, system_key, tag};
use crate::db::read::{Reader, system};
use crate::env::Mutex;
use crate::error::{Error, Result};

pub(crate) struct Catalog {
    context: Arc<Context>,
    reader: Reader,
    default: Arc<KeyspaceInfo>,
    /// The keyspaces that a writer has handed out. Held while one is created or dropped.
    known: Mutex<BTreeMap<String, Arc<KeyspaceInfo>>>,
}

impl Catalog {
    pub(crate) fn new(context: &Arc<Context>, reader: &Reader) -> Catalog {
        Catalog {
            context: context.clone(),
            reader: reader.clone(),
            default: KeyspaceInfo::new(DEFAULT_NAME, Prefix::DEFAULT),
            known: Mutex::new(&context.env, "catalog", BTreeMap::new()),
        }
    }

    #[inline]
    pub(crate) fn default_keyspace(&self) -> &Arc<KeyspaceInfo> {
        &self.default
    }

    /// The keyspace of this name. If there is none, it is made through `creator`, if given.
    pub(crate) fn keyspace(
        &self,
        name: &str,
        creator: Option<&CommitQueue>,
    ) -> Result<Option<Arc<KeyspaceInfo>>> {
        self.context.health.check_open()?;
        if name == DEFAULT_NAME {
            return Ok(Some(self.default.clone()));
        }
        let key = system_key(tag::KEYSPACE, name)?;
        let mut known = self.known.lock();
        if let Some(info) = known.get(name) {
            return Ok(Some(info.clone()));
        }
        let id = match (self.stored_id(&key)?, creator) {
            (Some(id), _) => id,
            (None, Some(queue)) => self.create(&key, queue)?,
            (None, None) => return Ok(None),
        };
        let info = KeyspaceInfo::new(name, Prefix::new(id));
        // On a read-only handle, the name may stand for another keyspace after a refresh.
        if !self.context.options.read_only {
            known.insert(name.to_owned(), info.clone());
        }
        Ok(Some(info))
    }

    fn create(&self, key: &[u8], queue: &CommitQueue) -> Result<u32> {
        let last_id = self.stored_id(&[tag::LAST_ID])?;
        let last_id = last_id.unwrap_or(Prefix::DEFAULT.id());
        if last_id == Prefix::MAX_ID {
            return Err(Error::invalid("this database has used up its keyspace ids"));
        }
        let id = last_id + 1;
        let mut request = Request::default();
        request.set_system(key, Some(&id.to_le_bytes()));
        request.set_system(&[tag::LAST_ID], Some(&id.to_le_bytes()));
        queue.commit(request)?;
        Ok(id)
    }

    /// Returns whether there was one of this name.
    pub(crate) fn drop_keyspace(&self, name: &str, queue: &CommitQueue) -> Result<bool> {
        self.context.health.check_writable()?;
        if name == DEFAULT_NAME {
            return Err(Error::invalid(
                "the default keyspace cannot be dropped; clear it instead",
            ));
        }
        let key = system_key(tag::KEYSPACE, name)?;
        let mut known = self.known.lock();
        let Some(id) = self.stored_id(&key)? else {
            return Ok(false);
        };
        let info = known.get(name).cloned();
        let info = info.unwrap_or_else(|| KeyspaceInfo::new(name, Prefix::new(id)));
        queue.commit(Request::to_drop(info, &key)?)?;
        known.remove(name);
        Ok(true)
    }

    fn stored_id(&self, key: &[u8]) -> Result<Option<u32>> {
        let value = self.reader.get(Prefix::SYSTEM, key)?;
        let dir = &self.context.layout().dir;
        value
            .map(|value| system::decode_id(&value, dir))
            .transpose()
    }
}
