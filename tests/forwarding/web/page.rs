//! What a visitor sees.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use sapor_core::history::{Device, Event, Reason, Recorded, Use};
use sapor_core::units::Volume;
use serde_json::{Value, json};

use super::browser::Browser;
use super::household;
use super::scene::{Scene, URL};
use crate::commands::{AS_NOBODY, public_copy};
use crate::rig::{Process, Rig, eventually, run};
use crate::traffic::Traffic;

#[test]
fn an_open_page_follows_the_forwarder_and_its_own_server_and_keeps_its_place() {
    let mut scene = Scene::new();
    scene.write("password", "long enough", 0o600);
    scene.start(scene.command("--password-file password"));
    let mut browser = Browser::start(&scene);
    browser.open(&URL.replace("//", "//anyone:long%20enough@"));
    browser.shows("#headline", "The forwarder is unreachable");
    browser.shows("#now", "no forwarder is listening");
    browser.shows("#past", "Nothing has been recorded");
    browser.look("empty");

    let actor = scene.act(household::status(), household::flows());
    browser.shows("#headline", "Every link is up");
    for words in [
        "99% of 80 Mbit/s",
        "full: its download stays at the target",
        "27.4 GB of 50 GB used",
        "expect 43.1 GB",
    ] {
        browser.shows("#now", words);
    }
    browser.shows("#flows", "overflow: fibre was full; waits for a safe moment to return");
    browser.value("scrollTo(0, 300); window.card = document.querySelector('.link'); document.querySelector('nav a').focus({ preventScroll: true })");
    actor.lock().status.links[0].download_load_bps = 40_000_000;
    browser.shows("#now", "50% of 80 Mbit/s");
    assert_eq!(
        browser.value("[scrollY, card.isConnected, document.activeElement.text]"),
        json!([300, true, "Day"])
    );

    scene.web = None;
    browser.shows("#lost", "sapor web is unreachable");
    browser.look("lost");
    scene.start(scene.command("--password-file password"));
    browser.until("document.getElementById('lost').textContent == ''");
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);
}

#[test]
fn a_year_of_history_has_its_outages_where_they_were_and_names_stay_text() {
    const NAME: &str = r#"'"><img src=x><script>document.title=1</script>&lt;"#;
    let mut scene = Scene::new();
    scene.history().add(&household::history(365)).unwrap();
    let actor = scene.act(household::status(), household::flows());
    scene.start(scene.command(""));
    let mut browser = Browser::start(&scene);
    for (period, days, outages) in [("year", 365.0, 5), ("month", 30.0, 3), ("day", 1.0, 1)] {
        browser.open(&format!("{URL}?period={period}"));
        println!(
            "{period} loaded in {} ms",
            browser.value("Math.round(performance.getEntriesByType('navigation')[0].duration)")
        );
        assert_eq!(browser.value("document.querySelectorAll('#outages li').length"), outages);
        assert_eq!(browser.value("document.querySelectorAll('.plot .outage').length"), outages);
        // The latest began seven hours ago.
        let place = browser.value(
            "{ const [plot, mark] = ['.plot', '.plot .outage:last-of-type'].map(own => document.querySelector(own).getBoundingClientRect());
               (plot.right - mark.left) / plot.width }",
        );
        assert!((place.as_f64().unwrap() - 7.0 / 24.0 / days).abs() < 0.01, "{period}: {place}");
        browser.shows("#outages", "nothing beyond its next hop answers");
        browser.shows("#devices", "living-room-tv");
        browser.look(period);
    }
    browser.value("scrollTo(0, 500); document.querySelector('nav a:last-child').click()");
    browser.shows("nav a[aria-current=true]", "Year");
    assert_eq!(browser.value("[scrollY, location.search]"), json!([500, "?period=year"]));
    // All 200 devices, and the router.
    assert_eq!(
        browser.value(
            "document.querySelector('#devices .card:last-child').querySelectorAll('li').length"
        ),
        201
    );

    let now = chrono::Local::now();
    let down = |link: &str| Event {
        at: now.timestamp() - 1500,
        link: link.into(),
        state: "down".into(),
        cause: Some("carrier".into()),
    };
    let device = Some("odd".to_owned());
    let recorded = Recorded {
        events: vec![down("fibre"), down(NAME)],
        devices: vec![Device {
            id: "odd".into(),
            address: [198, 18, 0, 9].into(),
            name: Some(NAME.into()),
        }],
        uses: vec![Use {
            day: now.date_naive(),
            link: "lte".into(),
            device,
            reason: Reason::Outage,
            bytes: [0, 7_000_000_000],
        }],
        ..Recorded::default()
    };
    scene.history().add(&recorded).unwrap();
    {
        let (mut actor, cause) = (actor.lock(), Some("carrier".into()));
        let [fibre, cable, lte] = &mut actor.status.links[..] else { unreachable!() };
        (fibre.state, fibre.cause, fibre.full, fibre.state_seconds) =
            ("down".into(), cause, None, 1500);
        (fibre.load_bps, fibre.download_load_bps, fibre.flows, fibre.probe_delay_seconds) =
            (0, 0, 0, None);
        (lte.forecast_bytes, lte.quota_runs_out) = (61_000_000_000, lte.next_reset.pred_opt());
        cable.name = NAME.into();
        actor.flows[0].link = NAME.into();
    }
    scene.web = None;
    scene.start(scene.command(""));
    browser.open(URL);
    for (part, words) in [
        ("#headline", "fibre is down"),
        ("#now", "unplugged"),
        ("#now", "will run out"),
        ("#outages", "so far"),
        ("#devices", "outage 7 GB"),
    ] {
        browser.shows(part, words);
    }
    ["#now", "#outages", "#devices", "#flows"]
        .into_iter()
        .for_each(|part| browser.shows(part, NAME));
    assert_eq!(
        browser
            .value("[document.title, document.querySelectorAll('main img, main script').length]"),
        json!(["sapor", 0])
    );
    browser.look("outage");
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);
}

#[test]
fn a_link_has_carried_what_sapor_history_says_with_the_bytes_that_are_in_no_step() {
    let (mut scene, mut recorded) = (Scene::new(), household::history(3));
    let (day, link) = (chrono::Local::now().date_naive(), "lte".into());
    let bytes = [0, 700_000_000_000];
    recorded.uses.push(Use { day, link, device: None, reason: Reason::Router, bytes });
    scene.history().add(&recorded).unwrap();
    scene.start(scene.command(""));
    let mut history = Command::new(crate::rig::SAPOR);
    history.arg("history").arg(scene.path("sapor.toml")).args(["--from", "9 days ago", "--json"]);
    let answer: Value = serde_json::from_slice(&history.output().unwrap().stdout).unwrap();
    let page = scene.get("/past?period=month");
    for link in 0..3 {
        let bytes = Volume(answer["links"][link]["bytes"].as_u64().unwrap());
        assert!(page.contains(&format!("carried {bytes}")), "link {link} carried {bytes}");
    }
}

#[test]
fn it_shows_a_real_forwarder_and_its_history_once_that_has_stopped() {
    let mut rig = Rig::new("packet", 1, &["tokens = 1", "tokens = 99\nquota = '1GB'"]);
    let traffic = Traffic::start(&rig, 2);
    let mut command = Command::new(crate::rig::SAPOR);
    command
        .arg("web")
        .arg(rig.path("sapor.toml"))
        .env("STATE_DIRECTORY", rig.path(""))
        .stdout(Stdio::piped());
    let mut web = Process(rig.lab.forwarder.namespace.run(|| Ok(command.spawn()?)).unwrap());
    BufReader::new(web.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let get = |rig: &Rig, path: &str| {
        run(&rig.lab.forwarder, &format!("curl -sf --noproxy * {URL}{path}"))
    };
    for words in
        ["full: it has its fixed number of flows", "overflow: fibre was full", "of 1 GB used"]
    {
        eventually(words, || get(&rig, "now").contains(words));
    }
    eventually("a device has carried enough to be listed", || {
        rig.per_link("used_bytes")[0].as_u64() > Some(20_000)
    });
    rig.tell("link down fibre");
    drop(traffic);
    rig.end(Signal::TERM);
    eventually("it is missed", || get(&rig, "now").contains("The forwarder is unreachable"));
    let page = get(&rig, "");
    assert!(page.contains("down (operator)") && page.contains("198.18.0."), "{page}");
}

#[test]
fn an_ordinary_user_sees_the_demo_on_the_machines_loopback() {
    let (scene, directory) = (Scene::new(), tempfile::tempdir().unwrap());
    let line = format!("{AS_NOBODY} env -i {} demo --web", public_copy(directory.path()));
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdout(Stdio::piped());
    let mut demo = Process(scene.node.namespace.run(|| Ok(command.spawn()?)).unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains(URL)));
    for words in ["Every link is up", "default link", "class='download area' d='M", "full: "] {
        eventually(words, || scene.get("/").contains(words));
    }
    kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    eventually("it has ended", || demo.0.try_wait().unwrap().is_some());
    assert_eq!(run(&scene.node, "ss -Hltn"), "");
}
