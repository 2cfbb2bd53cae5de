//! A counter that is served over madsim's network, on a node that keeps losing its power.
//!
//! `RUSTFLAGS="--cfg madsim" cargo run -p stormkeel-sim --features madsim --example madsim -- SEED`

#[cfg(madsim)]
mod counter;

#[cfg(madsim)]
fn main() -> Result<(), std::num::ParseIntError> {
    use stormkeel::Durability;

    let seed = std::env::args().nth(1).map_or(Ok(0), |seed| seed.parse())?;
    for durability in [Durability::Sync, Durability::Buffered] {
        let (answers, host) = counter::simulate(seed, durability);
        let (repeats, digest) = (counter::has_repeats(&answers), host.disk().digest());
        println!("{durability:?}: a number was given twice: {repeats}; digest {digest:016x}");
        println!("  {:?}", host.disk().fault_counts());
    }
    Ok(())
}

#[cfg(not(madsim))]
fn main() -> Result<(), &'static str> {
    Err("madsim simulates only with --cfg madsim in RUSTFLAGS")
}
