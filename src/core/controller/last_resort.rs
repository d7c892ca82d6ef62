//! Keeps a route's last link in use, whatever its probes say.

use crate::config::{Config, Route};
use crate::engine::{LinkState, Reachability};
use crate::wire::Family;

/// For one family, settles the links whose `own` state is [`LinkState::Failing`]. Such a link is down, unless some route
/// would be left with no link at all: that keeps those that it still had, or else tries them all again.
pub(super) fn settle(
    config: &Config,
    family: Family,
    reach: &[Reachability],
    own: &[LinkState],
    before: &[LinkState],
) -> Vec<LinkState> {
    let down_if_failing =
        |&own: &LinkState| if own == LinkState::Failing { LinkState::Down } else { own };
    let mut states: Vec<LinkState> = own.iter().map(down_if_failing).collect();
    let is_routed = |route: &&Route| route.to.iter().any(|to| Family::of(to.addr()) == family);
    for route in config.routes().iter().filter(is_routed) {
        let carries = |&link: &usize| reach[link].families[family as usize];
        let chain = route.links.iter().map(|link| link.index()).filter(carries);
        if chain.clone().all(|link| own[link] >= LinkState::Failing) {
            let failing = chain.filter(|&link| own[link] == LinkState::Failing);
            let was_up = |&link: &usize| before[link] != LinkState::Down;
            let any_was_up = failing.clone().any(|link| was_up(&link));
            failing
                .filter(|link| was_up(link) || !any_was_up)
                .for_each(|link| states[link] = LinkState::Failing);
        }
    }
    states
}

#[cfg(test)]
mod tests {
    use super::LinkState::{Down, Draining, Failing, Up};
    use super::*;

    #[test]
    fn the_last_link_of_each_route_and_family_is_kept_whatever_its_probes_say() {
        let config: Config = "link = [
              { name = 'a', interface = 'a', via = ['198.18.1.2', 'fd00:1::2'], capacity = '1Gbit' },
              { name = 'b', interface = 'b', via = '198.18.2.2', capacity = '1Gbit' },
              { name = 'c', interface = 'c', via = '198.18.3.2', capacity = '1Gbit' },
            ]
            route = [{ to = '0.0.0.0/0', links = ['b', 'c'] }, { to = ['198.19.0.0/16', '::/0'], links = ['a', 'b', 'c'] }]"
            .parse()
            .unwrap();
        let reach =
            [true, false, false].map(|v6| Reachability { families: [true, v6], translates: false });
        for (own, before, after) in [
            ([Up, Failing, Up], [Up; 3], [Up, Down, Up]),
            ([Up, Failing, Draining], [Up; 3], [Up, Down, Draining]),
            // The one that failed last stays, and of two that fail at once, both do.
            ([Up, Failing, Failing], [Up, Down, Up], [Up, Down, Failing]),
            ([Up, Failing, Failing], [Up; 3], [Up, Failing, Failing]),
            ([Up, Failing, Down], [Up, Down, Up], [Up, Failing, Down]),
            ([Failing, Up, Up], [Up; 3], [Down, Up, Up]),
            ([Down; 3], [Up; 3], [Down; 3]),
        ] {
            assert_eq!(
                settle(&config, Family::V4, &reach, &own, &before),
                after,
                "{own:?} after {before:?}"
            );
        }
        // No other link has IPv6.
        assert_eq!(
            settle(&config, Family::V6, &reach, &[Failing, Up, Up], &[Up; 3]),
            [Failing, Up, Up]
        );
    }
}
