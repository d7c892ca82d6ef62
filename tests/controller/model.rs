//! The controller against a model that is written from the manual, and steps through time instead of
//! keeping deadlines. Both are given the same random events, reloads and jumps of the clock and the calendar.

use std::collections::HashMap;

use chrono::{Datelike, Days, NaiveDate};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use sapor_core::config::Config;
use sapor_core::controller::{Action, Event, Mode};

use crate::network::{Network, day};

const NAMES: [&str; 3] = ["fibre", "cable", "lte"];
const RESET_DAYS: [u32; 3] = [1, 15, 31];
/// Times are in milliseconds, and every one is a multiple of the step.
const STEP: u64 = 100;
const TICK: u64 = 1000;
const PROBE_INTERVAL: u64 = 300;
const PROBE_TIMEOUT: u64 = 700;
const HOLD_DOWN: u64 = 2000;

#[derive(Clone, Debug)]
enum Step {
    Carrier(usize, bool),
    Answers(usize, bool),
    Command(usize, Mode),
    Send(u16, u32),
    Wait(u64),
    Jump(u64),
    /// So many days pass.
    Date(u64),
    /// The clock is wrong by so many days, and is set right.
    Stray(i64),
    /// The links of the route, in order, and their quota.
    Reload(Vec<usize>, u64),
}

fn step() -> impl Strategy<Value = Step> {
    let link = || 0..NAMES.len();
    let mode = prop_oneof![3 => Just(Mode::Up), 1 => Just(Mode::Drain), 1 => Just(Mode::Down)];
    let route = prop::sample::subsequence(vec![0, 1, 2], 1..=3).prop_shuffle();
    prop_oneof![
        4 => (link(), prop::bool::weighted(0.7)).prop_map(|(link, is_up)| Step::Carrier(link, is_up)),
        3 => (link(), any::<bool>()).prop_map(|(link, answers)| Step::Answers(link, answers)),
        2 => (link(), mode).prop_map(|(link, mode)| Step::Command(link, mode)),
        8 => (0..24_u16, 0..3000_u32).prop_map(|(flow, bytes)| Step::Send(flow, bytes)),
        8 => (1..40_u64).prop_map(|steps| Step::Wait(steps * STEP)),
        1 => prop_oneof![1..300_u64, 1..30_000_u64].prop_map(|steps| Step::Jump(steps * STEP)),
        1 => (0..31_u64).prop_map(Step::Date),
        1 => prop_oneof![-90..0_i64, Just(-29_000), 5000..9000_i64].prop_map(Step::Stray),
        2 => (route, 1..20_u64).prop_map(|(route, quota)| Step::Reload(route, quota * 1000)),
    ]
}

fn file(route: &[usize], quota: u64) -> Config {
    let mut text = format!("flows = {{ max = 50, pin = '7d' }}\nbudget.interval = '{TICK}ms'\n");
    for &link in route {
        text += &format!(
            "[[link]]\nname = '{}'\ninterface = 'wan{link}'\nvia = ['198.18.{link}.2', 'fd00:{link}::2']
            capacity = '1Gbit'\ntokens = 99\nquota = '{quota}B'\nreset_day = {}\nhold_down = '{HOLD_DOWN}ms'
            probe = {{ to = '198.19.0.1', interval = '{PROBE_INTERVAL}ms', timeout = '{PROBE_TIMEOUT}ms', window = 4, loss = '50%' }}\n",
            NAMES[link], RESET_DAYS[link],
        );
    }
    let names: Vec<&str> = route.iter().map(|&link| NAMES[link]).collect();
    format!("{text}[[route]]\nto = ['0.0.0.0/0', '::/0']\nlinks = {names:?}").parse().unwrap()
}

#[derive(Clone, Default)]
struct Link {
    // What is true outside, and so also while the link is not in the file.
    is_unplugged: bool,
    is_silent: bool,
    // What the controller should know.
    mode: Option<Mode>,
    lacks_carrier: bool,
    next_probe: u64,
    unanswered: Vec<u64>,
    were_lost: Vec<bool>,
    is_lossy: bool,
    failures: u64,
    flaps: u32,
    back_at: u64,
    used: u64,
    uncounted: u64,
    state: &'static str,
}

impl Link {
    fn works(&self) -> bool {
        !self.lacks_carrier && !self.is_lossy
    }

    fn change(&mut self, now: u64, change: impl FnOnce(&mut Self)) {
        let worked = self.works();
        change(self);
        if worked && !self.works() {
            let is_flap = self.failures > 0 && now < self.back_at + 12 * HOLD_DOWN;
            self.flaps = if is_flap { self.flaps + 1 } else { 0 };
            self.failures += 1;
        } else if !worked && self.works() {
            self.back_at = now + HOLD_DOWN * [0, 1, 2, 4, 8, 16][self.flaps.min(5) as usize];
        }
    }

    fn see_carrier(&mut self, now: u64) {
        if self.lacks_carrier != self.is_unplugged {
            self.unanswered.clear();
            self.were_lost.clear();
            self.change(now, |link| link.lacks_carrier = link.is_unplugged);
        }
    }

    fn record(&mut self, now: u64, is_lost: bool) {
        self.were_lost.insert(0, is_lost);
        self.were_lost.truncate(4);
        let lost = self.were_lost.iter().filter(|&&is_lost| is_lost).count();
        let is_judged = lost >= 2 || self.were_lost.len() == 4;
        self.change(now, |link| link.is_lossy = if is_judged { lost >= 2 } else { link.is_lossy });
    }

    fn own_state(&self, now: u64, quota: u64) -> &'static str {
        match self.mode {
            _ if self.lacks_carrier => "down",
            Some(Mode::Down) => "down",
            _ if self.is_lossy || now < self.back_at => "failing",
            Some(Mode::Drain) => "draining",
            _ if self.used >= quota => "spent",
            _ => "up",
        }
    }
}

struct Model {
    links: [Link; 3],
    route: Vec<usize>,
    quota: u64,
    now: u64,
    last_tick: u64,
    today: NaiveDate,
    flows: HashMap<u16, usize>,
}

impl Model {
    fn settle(&mut self) {
        let own = self.links.each_ref().map(|link| link.own_state(self.now, self.quota));
        let has_sound = self.route.iter().any(|&link| !["failing", "down"].contains(&own[link]));
        let was_kept = |link: usize| own[link] == "failing" && self.links[link].state != "down";
        let any_was_kept = self.route.iter().any(|&link| was_kept(link));
        let states = [0, 1, 2].map(|link| match own[link] {
            _ if !self.route.contains(&link) => "down",
            "failing" if has_sound || (any_was_kept && !was_kept(link)) => "down",
            state => state,
        });
        self.links.iter_mut().zip(states).for_each(|(link, state)| link.state = state);
    }

    fn count(&mut self) {
        self.links.iter_mut().for_each(|link| link.used += std::mem::take(&mut link.uncounted));
    }

    /// Does all that is due at this moment.
    fn run(&mut self) {
        let now = self.now;
        if now / TICK > self.last_tick / TICK {
            self.last_tick = now;
            self.count();
        }
        let mut answered = Vec::new();
        for (number, link) in self.links.iter_mut().enumerate() {
            if !self.route.contains(&number) {
                continue;
            }
            while link.unanswered.first().is_some_and(|sent| now >= sent + PROBE_TIMEOUT) {
                link.unanswered.remove(0);
                link.record(now, true);
            }
            if now >= link.next_probe {
                link.next_probe = now + PROBE_INTERVAL;
                match (link.lacks_carrier, link.is_silent) {
                    (true, _) => {}
                    (false, true) => link.unanswered.push(now),
                    (false, false) => answered.push(number),
                }
            }
        }
        self.settle();
        for link in answered {
            self.links[link].record(now, false);
            self.settle();
        }
    }

    fn set_date(&mut self, today: NaiveDate) {
        for (link, reset_day) in self.links.iter_mut().zip(RESET_DAYS) {
            let mut days = self.today.iter_days().skip(1).take_while(|&day| day <= today);
            if days.any(|day| day.day() == reset_day.min(day.num_days_in_month().into())) {
                link.used = 0;
            }
        }
        self.today = today;
    }

    fn send(&mut self, flow: u16, bytes: u32) -> Option<&'static str> {
        let first_in =
            |state| self.route.iter().copied().find(|&link| self.links[link].state == state);
        let own = self.flows.get(&flow).copied().filter(|&link| self.links[link].state != "down");
        let link = own.or(["up", "spent", "draining", "failing"].into_iter().find_map(first_in))?;
        self.flows.insert(flow, link);
        self.links[link].uncounted += u64::from(bytes);
        Some(NAMES[link])
    }

    fn reload(&mut self, route: &[usize], quota: u64) {
        self.count();
        for &number in route.iter().filter(|link| !self.route.contains(link)) {
            let link = &mut self.links[number];
            link.unanswered.clear();
            link.were_lost.clear();
            link.is_lossy = false;
            link.next_probe = 0;
            link.see_carrier(self.now);
        }
        self.route = route.to_vec();
        self.quota = quota;
    }
}

fn play(step: &Step, model: &mut Model, network: &mut Network) {
    match *step {
        Step::Carrier(link, is_up) => {
            network.set_carrier(NAMES[link], is_up);
            model.links[link].is_unplugged = !is_up;
            if model.route.contains(&link) {
                model.links[link].see_carrier(model.now);
            }
        }
        Step::Answers(link, answers) => {
            network.round_trips.insert(NAMES[link], answers.then_some(0));
            model.links[link].is_silent = !answers;
        }
        Step::Command(link, mode) if model.route.contains(&link) => {
            network.command(NAMES[link], mode);
            let link = &mut model.links[link];
            link.mode = Some(mode);
            if mode == Mode::Up {
                link.back_at = link.back_at.min(model.now);
                link.flaps = 0;
            }
        }
        Step::Command(..) => {}
        Step::Send(flow, bytes) => {
            assert_eq!(network.send_one(flow, bytes), model.send(flow, bytes))
        }
        Step::Wait(millis) => {
            network.wait(millis);
            for _ in 0..millis / STEP {
                model.now += STEP;
                model.run();
            }
        }
        Step::Jump(millis) => {
            network.jump(millis);
            model.now += millis;
            model.run();
        }
        Step::Date(days) => {
            model.set_date(model.today + Days::new(days));
            network.handle(Event::Date(model.today.into()));
        }
        Step::Stray(days) => {
            for date in [model.today + chrono::TimeDelta::days(days), model.today] {
                network.handle(Event::Date(date.into()));
            }
        }
        Step::Reload(ref route, quota) => {
            network.reload(&file(route, quota));
            model.reload(route, quota);
        }
    }
    model.settle();
    model.run();
    network.wait(0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn states_quotas_flows_and_announcements_agree_with_a_plain_model(
        steps in prop::collection::vec(step(), 1..150),
    ) {
        let today = day("2050-01-10");
        let mut network = Network::restored(file(&[0, 1, 2], 10_000), Vec::new(), today);
        let mut model = Model {
            links: Default::default(),
            route: vec![0, 1, 2],
            quota: 10_000,
            now: 0,
            last_tick: 0,
            today,
            flows: HashMap::new(),
        };
        let mut announced = ["up"; 3];
        for step in [Step::Wait(0)].iter().chain(&steps) {
            play(step, &mut model, &mut network);
            for (_, action) in network.actions.drain(..) {
                if let Action::Announce { link, state, .. } = action {
                    announced[link.index()] = state.into_str();
                }
            }
            for (number, expected) in model.links.iter().enumerate() {
                let link = network.controller.link(network.id(NAMES[number]));
                prop_assert_eq!(
                    (link.state.into_str(), link.usage.used(), link.failures()),
                    (expected.state, expected.used, expected.failures),
                    "{} after {:?}", NAMES[number], step
                );
                if model.route.contains(&number) && expected.state != "down" {
                    prop_assert_eq!(announced[number], expected.state);
                }
            }
        }
    }
}
