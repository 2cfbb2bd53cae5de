//! A trace on disk: versioned JSON that people can read and edit.
//!
//! Every release reads the traces of those before it. So a new field has a default that means what
//! its absence meant, and no name is dropped or given another meaning. An unknown name is refused,
//! as passing over it would run another test than the one that was saved. A release that adds a
//! name raises the version, so that earlier ones can say why they refuse its traces.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use stormkeel_sim::Schedule;

use super::{Reached, Trace, layout};
use crate::error::{Error, Result};
use crate::fault::Fault;
use crate::files;
use crate::invariant::Violation;
use crate::machine::{MachineSettings, plainest_schedule};
use crate::sabotage::{PathSabotage, Sabotage};
use crate::workload::{Plan, Step, Workload};

const VERSION: u64 = 2;
const MAX_TRACE_BYTES: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields<Settings, Operation> {
    version: u64,
    workload: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    about: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    seed: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    failure: Option<Violation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sabotage: Option<Sabotage>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    path_sabotage: Option<PathSabotage>,
    #[serde(default)]
    machine: MachineSettings,
    settings: Settings,
    operations: Vec<Step<Operation>>,
    #[serde(default)]
    faults: Vec<Fault>,
    #[serde(default = "plainest_schedule")]
    schedule: Schedule,
    #[serde(default)]
    reached: Reached,
}

/// What every version of the format has.
#[derive(Deserialize)]
struct Header {
    version: u64,
    workload: String,
}

/// A trace that has been read as far as the name of its workload.
#[derive(Clone, Debug)]
pub struct TraceFile {
    path: PathBuf,
    json: Vec<u8>,
    workload: String,
}

impl TraceFile {
    /// Reads the file at `path`, of at most 16 MiB.
    pub fn read(path: impl AsRef<Path>) -> Result<TraceFile> {
        let path = path.as_ref();
        let json = files::read_up_to(path, MAX_TRACE_BYTES)?;
        let json = json.ok_or_else(|| bad(path, "it is larger than the limit of 16 MiB"))?;
        let header: Header = serde_json::from_slice(&json).map_err(|error| bad(path, error))?;
        check_version(header.version).map_err(|reason| bad(path, reason))?;
        Ok(TraceFile {
            path: path.to_owned(),
            json,
            workload: header.workload,
        })
    }

    /// Where it was read from.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The name of the workload that it is for.
    pub fn workload(&self) -> &str {
        &self.workload
    }

    /// Reads the rest.
    pub fn parse<W: Workload>(&self, workload: &W) -> Result<Trace<W>> {
        let path = &self.path;
        if self.workload != workload.name() {
            let (stated, wanted) = (&self.workload, workload.name());
            let reason = format!("it is for the workload {stated:?}, not {wanted:?}");
            return Err(bad(path, reason));
        }
        let fields: Fields<W::Settings, W::Operation> =
            serde_json::from_slice(&self.json).map_err(|error| bad(path, error))?;
        let plan = Plan {
            machine: fields.machine,
            settings: fields.settings,
            operations: fields.operations,
            faults: fields.faults,
            schedule: fields.schedule,
            sabotage: fields.sabotage,
            path_sabotage: fields.path_sabotage,
        };
        validate(workload, &plan).map_err(|reason| bad(path, reason))?;
        Ok(Trace {
            workload: workload.clone(),
            about: fields.about,
            seed: fields.seed,
            failure: fields.failure,
            plan,
            reached: fields.reached,
        })
    }
}

/// `path` itself, or each `*.json` below it if it is a folder, in the order of their names.
pub fn find_traces(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let found = files::search(path, "json")?;
    if found.is_empty() {
        return Err(Error::NoTraces(path.to_owned()));
    }
    Ok(found)
}

fn check_version(version: u64) -> Result<(), String> {
    match version {
        0 => Err("there is no version 0".into()),
        1..=VERSION => Ok(()),
        _ => Err(format!(
            "it has version {version}, from a newer release; this one reads up to version {VERSION}"
        )),
    }
}

fn validate<W: Workload>(workload: &W, plan: &Plan<W>) -> Result<(), String> {
    let mut ids = BTreeSet::new();
    if let Some(step) = plan.operations.iter().find(|step| !ids.insert(step.id)) {
        return Err(format!("two operations have the id {}", step.id));
    }
    let mut owners = plan.faults.iter().map(|fault| fault.operation);
    if let Some(id) = owners.find(|id| !ids.contains(id)) {
        return Err(format!("a fault names operation {id}, which is not there"));
    }
    plan.machine.validate()?;
    workload.validate(plan)
}

impl<W: Workload> Trace<W> {
    /// Writes the trace to `path`, making its directory if need be. A file that is there is
    /// replaced whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let plan = self.plan.clone();
        let fields = Fields {
            version: VERSION,
            workload: self.workload.name().to_owned(),
            about: self.about.clone(),
            seed: self.seed,
            failure: self.failure.clone(),
            sabotage: plan.sabotage,
            path_sabotage: plan.path_sabotage,
            machine: plan.machine,
            settings: plan.settings,
            operations: plan.operations,
            faults: plan.faults,
            schedule: plan.schedule,
            reached: self.reached.clone(),
        };
        let json = layout::to_json(&fields).map_err(|error| bad(path, error))?;
        files::write_whole(path, &json)
    }
}

fn bad(path: &Path, reason: impl ToString) -> Error {
    Error::BadTrace {
        path: path.to_owned(),
        reason: reason.to_string(),
    }
}
