//! The key-value workload: the kernel's own API, with nothing on top.

mod cursor;
mod data;
mod generator;
mod operation;
mod session;

use stormkeel::{Db, Result};

pub use operation::KvOperation;
pub use session::KvSession;

use crate::oracle::Claim;
use crate::random::Random;
use crate::store::{Client, Store};
use data::Space;
use generator::Generator;

/// The oracle's table of the keyspaces that have been created.
const CATALOG: &str = "the list of keyspaces";

/// Puts, deletes, batches, gets, scans and snapshots over a few keyspaces.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kv;

impl Store for Kv {
    const NAME: &'static str = "kv";

    type Operation = KvOperation;
    type Session = KvSession;

    fn generator(random: &mut Random) -> impl FnMut(&mut Random) -> KvOperation + use<> {
        let mut generator = Generator::new(random);
        move |random| KvOperation(generator.draw(random))
    }

    fn simpler(operation: &KvOperation) -> Vec<KvOperation> {
        Vec::from_iter(operation.0.simpler().into_iter().map(KvOperation))
    }

    fn attach(db: &Db) -> Result<KvSession> {
        KvSession::new(db)
    }

    fn apply(session: &KvSession, client: &Client<'_>, operation: &KvOperation) -> Result<()> {
        session.apply(client, &operation.0)
    }

    fn read_all(db: &Db) -> Result<Vec<Claim>> {
        let mut state = Vec::new();
        for space in Space::ALL {
            let mut entries = Vec::new();
            if let Some(keyspace) = db.find_keyspace(space.name())? {
                for entry in keyspace.iter() {
                    let (key, value) = entry?;
                    entries.push((key.to_vec(), value.to_vec()));
                }
            }
            state.push(Claim::whole(space.name(), entries));
        }

        let mut names = db.keyspace_names()?;
        names.retain(|name| name != Space::Default.name());
        names.sort();
        let listed = names.into_iter().map(|name| (name.into(), Vec::new()));
        state.push(Claim::whole(CATALOG, listed.collect()));
        Ok(state)
    }
}
