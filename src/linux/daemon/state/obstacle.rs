//! Checks the path that `state` gives.

use sapor_core::config::{Config, Problem};

use crate::daemon::access::may_create;

/// What keeps it from being written there.
pub(in crate::daemon) fn obstacle(config: &Config) -> Option<Problem> {
    let path = config.forwarder().state.as_ref()?;
    let shown = path.display();
    let is_toml = path.extension().is_some_and(|ending| ending == "toml");
    let cause = if path.metadata().is_ok_and(|found| !found.is_file()) {
        format!("{shown} exists and is not a file")
    } else if is_toml || *path == config.forwarder().control {
        format!("{shown} looks like something other than a state file, and would be replaced")
    } else if path.exists() {
        // The path is right, then, and a disk that has turned read-only must not keep the LAN offline.
        return None;
    } else {
        format!("the state file cannot be made in {}", may_create(path).err()?.display())
    };
    let hint =
        "set `state` in [forwarder] to a file of its own, in a directory that this user can write";
    Some(Problem::new(config.forwarder().state_at.clone(), cause, hint))
}
