//! What befalls the cluster. Each seed has every fault, in an order of its own, and some overlap.

use stormkeel_sim::{CallKind, Effect, Fault, Moment, SyncFailure, Trigger};

use crate::run::{Cluster, LATENCY, NODES};
use crate::wire::host_name;

pub fn inflict_all(cluster: &mut Cluster) {
    let mut faults: Vec<fn(&mut Cluster)> = vec![
        partition,
        delay,
        cut_one,
        cut_all,
        fail_a_sync,
        fill_a_disk,
        leave_behind,
        replace_a_member,
    ];
    let first_ms = cluster.random.below(300);
    cluster.run_for(first_ms);
    while !faults.is_empty() {
        let index = cluster.random.below(faults.len() as u64) as usize;
        faults.swap_remove(index)(cluster);
        // Otherwise the next fault finds the network, and perhaps a node, still broken.
        if cluster.random.chance(75) {
            mend_network(cluster);
            await_writes(cluster, 5);
        }
    }
    mend_network(cluster);
    for disk in cluster.disks.values() {
        disk.disarm();
    }
}

fn links() -> impl Iterator<Item = (String, String)> {
    (1..=NODES).flat_map(|a| (1..a).map(move |b| (host_name(a), host_name(b))))
}

fn mend_network(cluster: &mut Cluster) {
    for (a, b) in links() {
        cluster.sim.release(&*a, &*b);
        cluster.sim.repair(&*a, &*b);
        cluster.sim.set_link_max_message_latency(a, b, LATENCY);
    }
}

fn await_writes(cluster: &mut Cluster, more: u64) {
    let writes = |cluster: &Cluster| {
        let record = cluster.shared.lock();
        record.counts.get("answered write").copied().unwrap_or(0)
    };
    let goal = writes(cluster) + more;
    cluster.run_until(1000, |cluster| writes(cluster) >= goal);
}

/// The leader more often than not, and otherwise any voter.
fn victim(cluster: &mut Cluster) -> u64 {
    let record = cluster.shared.lock();
    let index = cluster.random.below(record.voters.len() as u64) as usize;
    let any = *record.voters.iter().nth(index).unwrap();
    let leader = record.leader().filter(|id| record.voters.contains(id));
    leader.filter(|_| cluster.random.chance(50)).unwrap_or(any)
}

fn others(id: u64) -> impl Iterator<Item = String> {
    (1..=NODES).filter(move |other| *other != id).map(host_name)
}

/// Cuts a node off from the others, in one direction or both. The clients still reach it.
fn partition(cluster: &mut Cluster) {
    let id = victim(cluster);
    let was_leader = cluster.shared.lock().leader() == Some(id);
    let kind = cluster.random.below(4);
    for other in others(id) {
        match kind {
            0 => cluster.sim.partition_oneway(host_name(id), other),
            1 => cluster.sim.partition_oneway(other, host_name(id)),
            _ => cluster.sim.partition(host_name(id), other),
        }
    }
    let ms = 200 + cluster.random.below(200);
    cluster.run_for(ms);
    let mut record = cluster.shared.lock();
    if was_leader && record.leader().is_some_and(|leader| leader != id) {
        record.count("leader replaced in a partition");
    }
}

/// Holds a node's messages and lets them go at once, and slows every other link.
fn delay(cluster: &mut Cluster) {
    let id = victim(cluster);
    for (a, b) in links() {
        cluster.sim.set_link_max_message_latency(a, b, 8 * LATENCY);
    }
    others(id).for_each(|other| cluster.sim.hold(host_name(id), other));
    let ms = 220 + cluster.random.below(100);
    cluster.run_for(ms);
    others(id).for_each(|other| cluster.sim.release(host_name(id), other));
}

/// Cuts the power at one of the next `calls` file calls. Returns whether that came to pass.
fn cut_inside_a_call(cluster: &mut Cluster, id: u64, calls: u64) -> bool {
    let percent = cluster.random.below(100) as u8;
    let moments = [Moment::Before, Moment::Inside { percent }, Moment::After];
    let moment = moments[cluster.random.below(3) as usize];
    let trigger = Trigger::nth(cluster.random.below(calls)).moment(moment);
    cluster.disks[&id].arm(Fault::new(Effect::PowerCut, trigger));
    await_delivery(cluster, id)
}

fn await_delivery(cluster: &mut Cluster, id: u64) -> bool {
    let before = cluster.disks[&id].deliveries(0).len();
    cluster.run_until(300, |now| !now.disks[&id].deliveries(before).is_empty())
}

fn cut_one(cluster: &mut Cluster) {
    let id = victim(cluster);
    if cut_inside_a_call(cluster, id, 12) {
        cluster.shared.lock().count("power cut on one node");
    }
}

/// In the millisecond in which one node is cut inside a call.
fn cut_all(cluster: &mut Cluster) {
    let id = victim(cluster);
    cut_inside_a_call(cluster, id, 12);
    (1..=NODES).for_each(|id| cluster.sim.crash(host_name(id)));
    cluster.shared.lock().count("power cut on all nodes");
}

fn fail_a_sync(cluster: &mut Cluster) {
    use SyncFailure::{KeepsCache, Lands, RevertsCache};
    let id = victim(cluster);
    let failure = [KeepsCache, RevertsCache, Lands][cluster.random.below(3) as usize];
    let trigger = Trigger::nth(cluster.random.below(4)).call(CallKind::SyncData);
    cluster.disks[&id].arm(Fault::new(Effect::FailedSync(failure), trigger));
    await_delivery(cluster, id);
}

/// The disk stays full for a while, so that the node also tries to start on it.
fn fill_a_disk(cluster: &mut Cluster) {
    let id = victim(cluster);
    let disk = cluster.disks[&id].clone();
    disk.set_capacity_bytes(Some(disk.used_bytes() + cluster.random.below(500)));
    await_delivery(cluster, id);
    cluster.run_for(80);
    disk.set_capacity_bytes(None);
}

/// Keeps a node off until the others have purged what it lacks. Its snapshot may be cut short.
fn leave_behind(cluster: &mut Cluster) {
    mend_network(cluster);
    let id = victim(cluster);
    cluster.sim.crash(host_name(id));
    cluster.kept_off.insert(id);
    await_writes(cluster, 25);
    cluster.kept_off.remove(&id);

    let installs = |cluster: &Cluster| cluster.shared.lock().installs.get(&id).copied();
    let before = installs(cluster);
    if cluster.random.chance(50) {
        cluster.shared.lock().receiving.clear();
        cluster.run_until(400, |now| now.shared.lock().receiving.contains(&id));
        cut_inside_a_call(cluster, id, 10);
    }
    if cluster.run_until(600, |cluster| installs(cluster) > before) {
        let mut record = cluster.shared.lock();
        record.count("lagging node installed a snapshot");
    }
}

/// Has an empty node take a voter's place. The change may still be under way at the next fault.
fn replace_a_member(cluster: &mut Cluster) {
    let leaving = victim(cluster);
    cluster.kept_off.remove(&NODES);
    let voters = (1..=NODES).filter(|id| *id != leaving).collect();
    cluster.shared.lock().wanted_voters = Some(voters);
    let ms = cluster.random.below(200);
    cluster.run_for(ms);
}
