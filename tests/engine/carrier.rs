//! Flows whose later packets the engine only hears of, beside the same flows with every packet shown.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use sapor_core::accounts::{Journal, Reason};
use sapor_core::engine::{
    Carrier, Class, Direction, News, Origin, class_when_carried, count_bytes, flush_accounts,
    keep_accounts,
};

use super::*;

#[derive(Default)]
struct Kernel {
    /// Each flow's link, its class, and what has not been collected.
    flows: HashMap<Flow, (LinkId, Class, News)>,
    questions: u64,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Kernel>>);

impl Carrier for Shared {
    fn collect(&mut self, flow: &Flow, class: Option<Class>, _: u64) -> Option<News> {
        let mut kernel = self.0.lock();
        kernel.questions += 1;
        let Some(class) = class else { return kernel.flows.remove(flow).map(|own| own.2) };
        let (_, own, news) = kernel.flows.get_mut(flow)?;
        *own = class;
        Some(News { bytes: std::mem::take(&mut news.bytes), ..*news })
    }
}

impl Shared {
    fn of(bench: &mut Bench) -> Self {
        let kernel = Self::default();
        bench.engine.set_carrier(Box::new(kernel.clone()));
        kernel
    }

    /// Carries a packet, or else shows it to a worker and takes its flow.
    fn send(&self, bench: &mut Bench, flow: Flow, bytes: u32) -> Option<LinkId> {
        let seen = bench.now.as_millis() as u64;
        if let Some((link, class, news)) = self.0.lock().flows.get_mut(&flow) {
            *news = News { seen, bytes: news.bytes + bytes };
            count_bytes(&mut bench.workers[0], *link, Direction::Sent, *class, bytes.into());
            return Some(*link);
        }
        let link = bench.send(flow, bytes).link()?;
        let class = class_when_carried(
            &bench.workers[0],
            (&flow, Origin::Unknown),
            (link, Direction::Sent),
        );
        self.0
            .lock()
            .flows
            .extend(class.map(|class| (flow, (link, class, News { seen, bytes: 0 }))));
        Some(link)
    }
}

#[test]
fn every_verdict_token_and_load_is_as_if_the_engine_had_seen_each_packet() {
    for links in [["tokens = 30", "tokens = 50"], ["target = '300kbit'", ""]] {
        let [mut shown, mut heard] = [(); 2].map(|()| Bench::with(SMALL, &links));
        let kernel = Shared::of(&mut heard);
        let mut random = rand_pcg::Pcg64::seed_from_u64(1);
        let mut carried = 0;
        for step in 0..40_000 {
            // Each flow lives for a few seconds, and often pauses for longer than `idle`.
            let flow = flow(step / 20 + random.random_range(0..150));
            carried += u32::from(kernel.0.lock().flows.contains_key(&flow));
            assert_eq!(kernel.send(&mut heard, flow, 400), shown.send(flow, 400).link(), "{step}");
            let millis = random.random_range(0..10);
            [&mut shown, &mut heard].into_iter().for_each(|bench| bench.wait(millis));
            assert_eq!(heard.engine.links(), shown.engine.links(), "{step}");
        }
        assert!(carried > 20_000 && shown.each(|link| link.admitted)[1] > 300, "{carried}");
        heard.wait(1100);
        assert_eq!(kernel.0.lock().flows.len(), 0);
    }
}

#[test]
fn a_flow_that_fails_back_is_taken_from_the_carrier() {
    let mut bench =
        Bench::new(&format!("{SMALL}{}failback = '1s'", common::links_and_route(&["", ""])));
    let kernel = Shared::of(&mut bench);
    bench.engine.set_link_up(LinkId::new(0), false);
    assert_eq!(kernel.send(&mut bench, flow(0), 100), Some(LinkId::new(1)));
    bench.engine.set_link_up(LinkId::new(0), true);
    for _ in 0..30 {
        bench.wait(100);
        let link = kernel.send(&mut bench, flow(0), 100).unwrap();
        assert_eq!(bench.each(|own| own.flows)[link.index()], 1);
    }
    assert_eq!(bench.each(|link| link.flows), [1, 0]);
}

#[test]
fn a_crowd_of_slow_flows_is_asked_about_less_often_and_still_expires_on_time() {
    let mut bench = Bench::with("flows = { max = 500_000, idle = '20s' }", &["tokens = 999_999"]);
    let kernel = Shared::of(&mut bench);
    bench.spread(0..400_000, 100);
    bench.wait(19_900);
    assert_eq!(bench.each(|link| link.flows), [400_000]);
    assert!(kernel.0.lock().questions <= 100_000 * 20 + 400_000);
    bench.wait(100);
    assert_eq!(bench.each(|link| link.flows), [0]);
}

#[test]
fn flows_that_need_more_than_a_count_are_not_for_a_carrier() {
    let tcp = Flow { protocol: 6, ..flow(0) };
    for (link, route, flow, class) in [
        ("", "", tcp, Some(Class::Young)),
        ("", "key = 'source'", tcp, None),
        ("min_rate = '5Mbit'", "", tcp, None),
        ("min_rate = '5Mbit'", "", flow(0), Some(Class::Young)),
    ] {
        let mut bench = Bench::new(&format!("{SMALL}{}{route}", common::links_and_route(&[link])));
        let link = bench.send(flow, 100).link().unwrap();
        let ask = |bench: &Bench| {
            class_when_carried(&bench.workers[0], (&flow, Origin::Unknown), (link, Direction::Sent))
        };
        assert_eq!(ask(&bench), class);
        bench.engine.set_link_up(link, false);
        assert_eq!(ask(&bench), None);
    }
}

#[test]
fn what_a_carrier_carries_is_accounted_for_once() {
    let mut bench = Bench::with(SMALL, &["tokens = 1", "tokens = 9"]);
    let (kernel, journal) = (Shared::of(&mut bench), Journal::new(Default::default()));
    bench.engine.account_for_carrier(&journal);
    keep_accounts(&mut bench.workers[0], &journal);
    for _ in 0..25 {
        (0..2).for_each(|number| _ = kernel.send(&mut bench, flow(number), 100));
        bench.wait(100);
    }
    bench.wait(2000);
    flush_accounts(&bench.workers[0]);
    let each = [(0, Reason::Default), (1, Reason::Overflow)]
        .map(|(link, why)| ((link, Some(flow(link as u32).source().ip()), why), [2500, 0]));
    assert_eq!(sums::sums(journal.take()), each.into());
}
