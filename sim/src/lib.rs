//! A deterministic simulated machine for crash-testing storage code: disk, clock, scheduler and faults.
