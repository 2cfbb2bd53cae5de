//! The simulated machine of one run, as a trace states it.

use serde::{Deserialize, Serialize};
use stormkeel_sim::{Device, Disk, Machine, Schedule, Settings};

use crate::fault::{FaultClass, FaultSet};
use crate::random::Random;

/// Hundreds of times what a seed takes. A run that needs more is taken to spin.
const STEP_BUDGET: u64 = 10_000_000;

const SECTOR_BYTES: [u32; 4] = [512, 1024, 2048, 4096];
const MAX_LATENCY_US: u32 = 1_000_000;

/// A disk, its pace, and the seed of the scheduler and of entropy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MachineSettings {
    /// The seed of the scheduler and of entropy.
    pub seed: u32,
    pub(crate) device: Device,
    pub(crate) sector_bytes: u32,
    /// Whether a write sends all the sectors of its pages to the device again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    page_writeback: bool,
    call_latency_us: u32,
    sync_latency_us: u32,
}

impl Default for MachineSettings {
    fn default() -> MachineSettings {
        MachineSettings {
            seed: 0,
            device: Device::AtomicSector,
            sector_bytes: SECTOR_BYTES[0],
            page_writeback: false,
            call_latency_us: 0,
            sync_latency_us: 0,
        }
    }
}

impl MachineSettings {
    /// The machine of a seed, with a device that `faults` allows.
    pub fn draw(seed: u64, faults: &FaultSet) -> MachineSettings {
        let mut random = Random::new(seed, "machine");
        let torn = u64::from(faults.contains(FaultClass::TornWrite));
        let slow = u32::from(faults.contains(FaultClass::Time));
        let devices = [
            (Device::AtomicSector, 2),
            (Device::Powersafe, 2 * torn),
            (Device::Hostile, torn),
        ];
        let machine = MachineSettings {
            seed: random.number() as u32,
            sector_bytes: random.weighted(&[(512, 12), (1024, 1), (4096, 2)]),
            call_latency_us: random.pick(&[0, 0, 0, 5, slow * 400]),
            sync_latency_us: random.pick(&[0, 0, 20, 200, 3000, slow * 40_000]),
            ..MachineSettings::default()
        };
        machine.with_device(random.weighted(&devices))
    }

    /// Only a hostile device can harm a sector that is written again unchanged, so only there is it
    /// worth listing such sectors as unsynced.
    pub(crate) fn with_device(self, device: Device) -> MachineSettings {
        MachineSettings {
            device,
            page_writeback: device == Device::Hostile,
            ..self
        }
    }

    /// The sector size, if a power cut can garble the synced part of a sector.
    pub fn hostile_sector_bytes(&self) -> Option<u32> {
        (self.device == Device::Hostile).then_some(self.sector_bytes)
    }

    pub(crate) fn validate(&self) -> Result<(), String> {
        if !SECTOR_BYTES.contains(&self.sector_bytes) {
            return Err(format!("sector_bytes must be one of {SECTOR_BYTES:?}"));
        }
        if self.call_latency_us.max(self.sync_latency_us) > MAX_LATENCY_US {
            return Err(format!("a latency must not be above {MAX_LATENCY_US} us"));
        }
        Ok(())
    }

    pub(crate) fn simpler(&self) -> Vec<MachineSettings> {
        let edits: [fn(&mut MachineSettings); 5] = [
            |machine| machine.device = Device::AtomicSector,
            |machine| machine.page_writeback = false,
            |machine| machine.sector_bytes = SECTOR_BYTES[0],
            |machine| machine.call_latency_us = 0,
            |machine| machine.sync_latency_us = 0,
        ];
        let edited = edits.into_iter().map(|edit| {
            let mut machine = self.clone();
            edit(&mut machine);
            machine
        });
        edited.filter(|machine| machine != self).collect()
    }

    pub(crate) fn build(&self, schedule: &Schedule) -> Machine {
        let settings = Settings::new(self.seed.into())
            .schedule(schedule.clone())
            .call_latency_us(self.call_latency_us.into())
            .sync_latency_us(self.sync_latency_us.into())
            .step_budget(STEP_BUDGET);
        let disk = Disk::with_sector_bytes(self.device, self.sector_bytes);
        let disk = disk.expect("the sector size is validated");
        disk.set_page_writeback(self.page_writeback);
        Machine::new(&settings, disk)
    }
}

/// Each task runs until it blocks.
pub(crate) fn plainest_schedule() -> Schedule {
    Schedule::Replay(Vec::new())
}

pub(crate) fn draw_schedule(seed: u64) -> Schedule {
    Schedule::draw(&mut stormkeel_sim::Random::new(seed, "policy"))
}
