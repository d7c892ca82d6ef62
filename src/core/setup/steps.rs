//! What a host still needs before a configuration forwards on it.

use itertools::Itertools;

use super::shell::{append, sysctl};
use super::survey::{Step, Survey, System};
use super::{default_routes, firewall};
use crate::config::{Config, Problem, Remedy};
use crate::text::for_shell;
use crate::wire::Family;

/// Where the service looks for its configuration.
pub const USUAL_PATH: &str = "/etc/sapor/sapor.toml";
const NETWORKD: &str = "/etc/systemd/networkd.conf.d";

/// In the order in which to take them. `problems` are those that `check` finds.
pub fn steps(survey: &Survey, config: &Config, problems: &[Problem]) -> Vec<Step> {
    let mut steps = problems.iter().filter_map(|problem| mend(survey, problem)).collect_vec();
    steps.extend(settings(problems));
    steps.extend(
        Family::BOTH.into_iter().flat_map(|family| default_routes::steps(survey, config, family)),
    );
    steps.extend(firewall::steps(survey, config));
    if survey.networkd_removes_routes {
        let why =
            "Keep systemd-networkd from removing sapor's routes and rules whenever it restarts";
        let lines = ["[Network]", "ManageForeignRoutes=no", "ManageForeignRoutingPolicyRules=no"];
        steps.push(Step::new(why, [append(NETWORKD, "sapor.conf", lines)]));
    }
    if survey.has_mwan3 {
        let command = "/etc/init.d/mwan3 stop; /etc/init.d/mwan3 disable".to_owned();
        steps.push(Step::new("Stop mwan3, as both would route the same connections", [command]));
    }
    steps
}

/// For a problem that no setting mends.
fn mend(survey: &Survey, Problem { cause, hint, remedy, .. }: &Problem) -> Option<Step> {
    Some(match remedy {
        Some(Remedy::Settings(_)) => return None,
        Some(Remedy::Package(name)) => {
            let command = match survey.system {
                System::OpenWrt => format!("apk add {name} || opkg install {name}"),
                _ => format!("apt-get install {name}"),
            };
            Step::new(
                format!("Install {name}, as {cause}; `sapor init` can then read the firewall"),
                [command],
            )
        }
        Some(Remedy::Command(command)) => {
            Step::new(format!("Mend this: {cause}"), [command.clone()])
        }
        None => Step::new(format!("Mend this: {cause}; {hint}"), []),
    })
}

/// One step for all the others.
fn settings(problems: &[Problem]) -> Option<Step> {
    let each = problems.iter().filter_map(|problem| match &problem.remedy {
        Some(Remedy::Settings(lines)) => Some((&*problem.cause, lines)),
        _ => None,
    });
    // One setting may mend several interfaces.
    let (causes, lines): (Vec<_>, Vec<_>) = each.unique_by(|&(_, lines)| lines).unzip();
    causes.first()?;
    let commands = sysctl(lines.into_iter().flatten().map(String::as_str));
    Some(Step::new(format!("Change these settings, as {}", causes.join(", and ")), commands))
}

/// The last step, for a configuration at this path.
pub fn start(survey: &Survey, path: &str) -> Step {
    let is_served = survey.has_service && path == USUAL_PATH;
    let path = for_shell(path);
    let start = match survey.system {
        System::Systemd if is_served => "systemctl enable --now sapor".to_owned(),
        System::OpenWrt if is_served => {
            "/etc/init.d/sapor enable && /etc/init.d/sapor start".to_owned()
        }
        _ => format!("sapor run {path}"),
    };
    Step::new("Check it and start it", [format!("sapor check {path} && {start}")])
}
