//! A program that was written against the released library, and names every public item of it. It may
//! be added to, and not otherwise changed.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use sapor::config::{
    self, Budget, Config, FlowKey, Flows, Forwarder, Io, Link, LinkId, Policy, Route, WhenFull,
};
use sapor::engine::{
    Engine, Flow, Grade, Grades, LinkStatus, OutOfMemory, Packet, Survey, Verdict, Worker,
};
use sapor::model::blocking::{self, Blocking, Model};
use sapor::model::{self, Cv, Erlangs, Slots, buffer, erlang, multirate, mutual, overflow, rare};
use sapor::units::{Rate, RateError};

type Outcome = Result<(), Box<dyn Error>>;

const FILE: &str = "
    flows.max = 100
    link = [
      { name = 'a', interface = 'wan0', via = '198.18.1.2', capacity = '1Gbit', download = '2Gbit', tokens = 1 },
      { name = 'b', interface = 'wan1', via = '198.18.2.2', capacity = '20Mbit' },
    ]
    route = [{ to = '198.19.0.0/16', links = ['a', 'b'] }]";

fn assert_near(got: f64, expected: f64) {
    assert!((got - expected).abs() < 1e-9, "{got} for {expected}");
}

#[test]
fn a_configuration_shows_its_settings() -> Outcome {
    assert!(Config::load("/nowhere").is_err());
    let config: Config = FILE.parse()?;
    let Forwarder { interfaces, io, workers, offload, control, .. } = config.forwarder().clone();
    let settings: (Vec<String>, Io, usize, bool, PathBuf) =
        (interfaces, io, workers, offload, control);
    assert_eq!(settings, (vec![], Io::Auto, 1, false, "/run/sapor/control.sock".into()));
    let &Flows { max, idle, pin, .. } = config.flows();
    assert_eq!((max, idle, pin), (100_u32, Duration::from_secs(1), Duration::from_secs(1)));
    let &Budget { interval, flow_rate, .. } = config.budget();
    assert_eq!((interval, flow_rate), (Duration::from_millis(100), "100kbit".parse()?));

    let link: &Link = &config.links()[0];
    let hop: IpAddr = "198.18.1.2".parse()?;
    assert_eq!(
        (&*link.name, &*link.interface, &link.via, link.nat),
        ("a", "wan0", &vec![hop], false)
    );
    assert!(link.carries(hop) && link.ipv6_sources == Vec::<IpNet>::new());
    assert_eq!((link.tokens, link.reserve), (Some(1_u32), 0_u32));
    assert_eq!([link.capacity, link.target].map(Rate::bits_per_second), [1e9, 8e8]);
    assert_eq!(link.download, Some(Rate::from_bits_per_second(2e9)));
    assert_eq!(link.download_target().map(Rate::bytes_per_second), Some(2e8));
    assert_eq!(Rate::from_bytes_per_second(125e3).to_string(), "1 Mbit/s");

    let Route { to, links, policy, when_full, key, failback, .. } = config.routes()[0].clone();
    assert_eq!((links[1].index(), policy.name(), failback), (1, "ordered", None::<Duration>));
    assert_eq!((when_full, key), (WhenFull::Default, FlowKey::Flow));
    assert_eq!(config.prefixes().collect::<Vec<_>>(), [(to[0], (0_u16, key))]);
    let policies = {
        use Policy::*;
        [Ordered, LeastLoaded, Weighted, StickyRandom, Hash, Threshold, Single].map(Policy::name)
    };
    assert_eq!(
        policies.join(" "),
        "ordered least-loaded weighted sticky-random hash threshold single"
    );
    let others = (
        Io::Packet,
        Io::Xdp,
        Io::Kernel,
        WhenFull::Drop,
        WhenFull::Spread,
        FlowKey::Hosts,
        FlowKey::Source,
    );
    assert_eq!(format!("{others:?}"), "(Packet, Xdp, Kernel, Drop, Spread, Hosts, Source)");
    Ok(())
}

#[test]
fn the_engine_places_flows_and_reports() -> Outcome {
    let (mut engine, mut workers): (Engine, Vec<Worker>) =
        Engine::new(&FILE.parse()?, [1, 2, 3, 4])?;
    let worker = &mut workers[0];
    let server: SocketAddr = "198.19.0.1:53".parse()?;
    let flow = |port: u16| Flow::new(17, ([198, 18, 0, 2], port).into(), server).unwrap();
    assert_eq!(
        (flow(1).protocol(), flow(1).source().port(), flow(1).destination()),
        (17, 1, server)
    );
    let [a, b] = [0, 1].map(LinkId::new);
    let reply = Packet::new(flow(2).reversed(), 100);
    let mut verdicts: Vec<Verdict> = Vec::new();
    worker.route(
        Duration::ZERO,
        &[Packet::new(flow(1), 100), Packet::new(flow(2), 100), reply],
        &mut verdicts,
    );
    assert_eq!(verdicts, [Verdict::Link(a), Verdict::Link(b), Verdict::NoRoute]);
    let others =
        [Verdict::Forced(a), Verdict::Untracked(b), Verdict::LinksDown, Verdict::LinksFull];
    assert_eq!(others.map(Verdict::link), [Some(a), Some(b), None, None]);
    assert_eq!(worker.link_of_request(&reply), Some((b, true)));
    worker.receive(Duration::ZERO, b, &[reply]);
    worker.bypass(a, 100_u32);
    worker.carry(a, 100_u64, 100_u64);
    engine.tick(engine.settling_time());

    let LinkStatus {
        up,
        load,
        download_load,
        mean_flow_rate,
        flows,
        tokens,
        admitted,
        forced,
        overflowed,
        ..
    } = engine.links()[0].clone();
    assert!(up && [load, download_load, mean_flow_rate].iter().all(|&rate| rate > Rate::default()));
    assert_eq!(
        ([flows, tokens, engine.pinned()], [admitted, forced, overflowed]),
        ([1_u32, 0, 0], [1_u64, 0, 1])
    );
    let survey: Survey = engine.survey();
    let Grades { overall: Grade { flows, traffic, .. }, links, .. } =
        survey.grades(engine.settling_time());
    assert_eq!((flows, traffic, links), (0.0, 0.0, vec![Grade::default(); 2]));
    assert!(engine.set_link_up(a, false));
    assert!((64..256_usize).contains(&Engine::BYTES_PER_FLOW));
    Ok(())
}

#[test]
fn the_models_of_blocking_answer() -> Outcome {
    // Two erlangs on two slots block 2/5, and on one, 2/3.
    let offered = Erlangs::new(2.0)?;
    let slots = Slots::new(2.0)?;
    let cv = Cv::new(0.0)?;
    assert_eq!([Erlangs::MAX, Slots::MAX, Cv::MAX, cv.get()], [1e9, 1e9, 100.0, 0.0]);
    let Blocking { erlang_b, kist, gamma_flows, gamma_traffic, hayward, .. } =
        Blocking::new(offered, slots, cv);
    let functions =
        [blocking::kist, blocking::gamma_flows, blocking::gamma_traffic, blocking::hayward];
    let models =
        [Model::ErlangB, Model::Kist, Model::GammaFlows, Model::GammaTraffic, Model::Hayward];
    ([erlang_b, kist, gamma_flows, gamma_traffic, hayward, erlang::blocking(offered, slots)]
        .into_iter())
    .chain(functions.map(|function| function(offered, slots, cv)))
    .chain(models.map(|model| model.blocking(offered, slots, cv)))
    .for_each(|blocking| assert_near(blocking, 0.4));
    assert_near(Model::ErlangB.slots_for(offered, cv, 0.41)?.get(), 2.0);
    assert_near(Model::ErlangB.erlangs_for(slots, cv, 0.4)?.get(), 2.0);

    let moments: erlang::Moments = erlang::overflow(offered, slots);
    assert_near(moments.mean, 0.8);
    assert_near(moments.peakedness(), moments.variance / 0.8);
    let overflow::Stage { offered: reaching, carried, past, overflow, .. } =
        overflow::hunt(offered, &[1, 1])?[1];
    assert_near(reaching - carried, overflow.mean);
    assert_near(past, 0.4);
    assert_near(mutual::blocking([Erlangs::new(1.0)?; 2], [1, 1], 0)?[0], 0.4);

    let link = multirate::Link::new(2, &[multirate::Class { rate: 1, demand: 2.0 }])?;
    assert_near(link.blocking()[0], 0.4);
    let link = link.at_load(link.max_load(0.1)?)?;
    let multirate::Elastic { throughput, loss, .. } = link.elastic().unwrap();
    assert!((loss - 0.1).abs() < 1e-6 && throughput[0] < 1.0 && link.load() < 1.0);
    assert_eq!(multirate::MAX_UNITS, 10_000_000_u32);
    Ok(())
}

#[test]
fn the_models_of_loss_answer() -> Outcome {
    let mut queues = buffer::Queues::new(1.0, &[1.0])?;
    queues.slot(4.0)?;
    queues.silence(7);
    assert_eq!((queues.slots(), queues.load(), buffer::MAX_AMOUNT), (8, 0.5, 1e15));
    let buffer::Loss { buffer, loss, estimates, .. } = queues.losses()[0];
    let buffer::Estimates { tail, bound, approximation, .. } = estimates.unwrap();
    assert!(buffer == 1.0 && loss == 0.5 && bound >= loss && tail > 0.0 && approximation > 0.0);

    let mut patterns = rare::Patterns::default();
    for slot in 0..1000 {
        patterns.slot(slot % 3)?;
    }
    patterns.silence(1);
    assert_eq!((patterns.slots(), patterns.packets()), (1001, 999));
    let queue = rare::Queue::new(2.0, 1, 7)?;
    let mut full = queue.clone();
    assert_ne!(full.arrive(0.0), full.arrive(0.0));
    let estimate: rare::Estimate = patterns.estimate(queue, 10_000, Some(1.5))?;
    assert!(estimate.loss > 0.0 && estimate.poisson_rate == 1.5 && estimate.simulated_losses > 0);
    assert!(estimate.is_covered() && estimate.uncovered == 0.0 && estimate.ci95 > 0.0);
    assert_eq!((rare::MAX_PACKETS_A_SLOT, rare::MAX_PACKETS), (100_000_u32, 2_000_000_000_u64));
    Ok(())
}

/// The compiler checks these.
const _: fn() = || {
    fn error<T: Error + Send + Sync + 'static>() {}
    fn movable<T: Send + 'static>() {}
    fn shared<T: Clone + Send + Sync + 'static>() {}
    fn plain<T: Copy + Debug + PartialEq>() {}
    fn key<T: Copy + Debug + Eq + Hash>() {}
    fn shown<T: Display + PartialOrd>() {}
    error::<config::Error>();
    error::<model::Error>();
    error::<OutOfMemory>();
    error::<RateError>();
    movable::<(Engine, Worker)>();
    shared::<(Config, Survey, Packet)>();
    plain::<(Verdict, Policy, Io, WhenFull, FlowKey, Rate, Erlangs, Slots, Cv, Blocking, Model)>();
    key::<(LinkId, Flow)>();
    shown::<Rate>();
};
