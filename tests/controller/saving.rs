//! What is saved when.

use std::time::Duration;

use sapor_core::controller::{Action, Mode, Odometer, SavedLink, Saving, Storage, WriteBudget};

use crate::network::{Network, config};

const LOOKS_A_DAY: u64 = 86_400 / 5;

/// Looks at a link every 5 s for a day, and counts the writes of the checkpoint alone and of the store.
fn day(keys: &str, mut saving: Saving, mut change: impl FnMut(&mut SavedLink)) -> [usize; 2] {
    let file = config("", &[keys], "");
    let mut links = Network::new(file.clone()).controller.saved_links();
    let look = |number| {
        change(&mut links[0]);
        saving.decide(&file, &links, Duration::from_secs(5 * number))
    };
    let writes: Vec<Storage> = (0..LOOKS_A_DAY).filter_map(look).collect();
    [Storage::Checkpoint, Storage::Store]
        .map(|storage| writes.iter().filter(|&&own| own == storage).count())
}

#[test]
fn the_state_is_looked_at_every_five_seconds_and_at_each_command() {
    let mut network = Network::new(config("budget.interval = '7s'", &["probe = false"], ""));
    network.wait(12_345);
    network.command("fibre", Mode::Drain);
    network.wait(6000);
    assert_eq!(
        network.times_of(|action| *action == Action::SaveState),
        [0, 5000, 10_000, 12_345, 17_345]
    );
}

#[test]
fn nothing_is_written_at_rest_and_a_trickle_is_stored_once_an_hour() {
    assert_eq!(day("", Saving::new(false), |_| {}), [0, 1]);
    assert_eq!(day("quota = '100GB'", Saving::new(false), |link| link.used_bytes += 500), [1, 24]);
}

#[test]
fn heavy_use_is_stored_at_each_hundredth_of_the_quota_and_needs_no_checkpoint_with_an_odometer() {
    let carry = |link: &mut SavedLink| {
        link.used_bytes += 5_000_000;
        link.odometer = Some(Odometer { name: "table".into(), bytes: link.used_bytes });
    };
    assert_eq!(day("quota = '100GB'", Saving::new(false), carry), [17_280 - 87, 87]);
    assert_eq!(day("quota = '100GB'", Saving::new(true), carry), [0, 87]);
    assert_eq!(day("", Saving::new(true), carry), [0, 24]);
}

#[test]
fn every_command_is_stored_and_a_flapping_link_wears_nothing_out() {
    let command = |link: &mut SavedLink| {
        link.mode = if link.mode == Mode::Up { Mode::Down } else { Mode::Up };
    };
    assert_eq!(day("", Saving::new(false), command), [0, 17_280]);
    // After the first look, ten at once and one an hour.
    assert_eq!(day("", Saving::new(false), |link| link.failed[0] ^= true), [17_280 - 35, 35]);
}

#[test]
fn checkpoints_on_a_disk_write_a_megabyte_a_day_after_the_first_four() {
    let writes = |mut budget: WriteBudget| {
        let times = (0..10 * LOOKS_A_DAY).map(|number| Duration::from_secs(5 * number));
        times
            .filter(|&now| budget.allows(now).then(|| budget.spend(409_600, now)).is_some())
            .count()
    };
    assert_eq!(writes(WriteBudget::new(false)), 14_000_000_usize.div_ceil(409_600));
    assert_eq!(writes(WriteBudget::new(true)), 172_800);
}
