//! `link used`, the warnings, and what the package has for sending them on.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::rig::{PATIENCE, Rig, eventually, run};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const LTE: &str = "quota = '20GB'\nprice = 2.5\nwhen_spent = 'never'\nprobe = false";

#[test]
fn a_program_is_warned_once_with_the_links_true_state_and_an_entered_use_outlasts_a_crash() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", LTE]);
    let [script, told] = ["script", "told"].map(|name| rig.path(name));
    let line = r#"echo "$SAPOR_EVENT $SAPOR_PREVIOUS_STATE $SAPOR_STATE $SAPOR_WARNING $SAPOR_USED_BYTES" >>"$1""#;
    std::fs::write(&script, line).unwrap();
    rig.edit("[flows]", &format!("on_change = ['/bin/sh', {script:?}, {told:?}]\n[flows]"));
    rig.start();
    let hears = |lines: &[&str]| {
        let read = || std::fs::read_to_string(&told).unwrap_or_default();
        eventually("it has run", || read().lines().count() >= lines.len());
        assert_eq!(read().lines().map(str::trim).collect::<Vec<_>>(), lines);
    };
    let link = rig.ask("link used cable 16GB");
    assert_eq!((&link["used_bytes"], &link["cost"]), (&json!(16_000_000_000_u64), &json!(40.0)));
    let lines = [
        "warning up up quota-75 16000000000",
        "state up down",
        "warning down down quota-95 21000000000",
    ];
    hears(&lines[..1]);
    eventually("it is logged", || {
        rig.log().contains("cable has reached 75% of its quota: 16 GB of 20 GB")
    });
    assert!(rig.tell("status").contains("cost 40.00 so far"));
    rig.end(Signal::KILL);
    rig.start();
    assert_eq!(rig.per_link("used_bytes")[1].as_u64().unwrap() / 1_000_000, 16_000);
    assert!(rig.tell("link used cable 21GB").contains("21 GB of 20 GB, and is down (quota)"));
    hears(&lines);
    assert!(rig.per_link("quota_runs_out")[1].is_string());
    assert!(rig.refuse("link used dsl 1GB").contains("no link is named"));
    assert_eq!(rig.sapor("", "link used cable 12Gb").status.code(), Some(2));
}

#[test]
fn an_entered_use_closes_a_hard_quota_to_the_host_and_opens_it_again() {
    let mut rig = Rig::new("packet", 1, &["", LTE]);
    let passes = |rig: &Rig| {
        crate::rig::attempt(&rig.lab.forwarder, "ping -n -c1 -W1 198.18.2.2").status.success()
    };
    assert!(passes(&rig));
    rig.tell("link used cable 20GB");
    assert!(!rig.frozen(|| passes(&rig)));
    rig.tell("link used cable 0");
    assert!(rig.frozen(|| passes(&rig)));
    rig.end(Signal::TERM);
}

#[test]
fn history_has_an_entered_use_in_its_bill_and_not_among_its_devices_running_or_stopped() {
    let mut rig = Rig::new("packet", 1, &["", LTE]);
    run(&rig.lab.forwarder, "ping -n -c1 -W10 198.18.2.2");
    rig.tell("link used cable 12GB");
    rig.tell("link down fibre");
    let check = |rig: &Rig| {
        let history = rig.ask("history --link cable");
        let bill = &history["bills"][0];
        assert_eq!(bill["cost"].as_f64().map(f64::round), Some(30.0), "{history}");
        assert!(bill["recorded_bytes"].as_u64().unwrap() < 100_000, "{history}");
        let mut devices = history["devices"].as_array().unwrap().iter();
        assert!(devices.all(|own| own["bytes"].as_u64().unwrap() < 100_000), "{history}");
    };
    eventually("the outage is recorded", || {
        rig.ask("history")["outages"][0]["cause"] == "operator"
    });
    check(&rig);
    assert!(rig.tell("history").contains("still down"));
    rig.end(Signal::TERM);
    check(&rig);
    assert!(rig.ask("history")["outages"][0]["until"].is_string());
}

#[test]
fn the_sample_hook_posts_each_piece_of_news_as_text_or_json_and_tries_again() {
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", LTE]);
    let mock = rig.lab.forwarder.namespace.run(|| Ok(TcpListener::bind("127.0.0.1:0")?)).unwrap();
    socket2::SockRef::from(&mock).set_read_timeout(Some(PATIENCE)).unwrap();
    let url = format!("http://{}/topic", mock.local_addr().unwrap());
    let name = r#"@"\$(id)"#;
    rig.edit("'cable'", &format!("'{name}'"));
    rig.edit("\"cable\"", &format!("'{name}'"));
    rig.edit("[flows]", &format!("on_change = ['{ROOT}/packaging/notify', '{url}']\n[flows]"));
    rig.start_behind(&["env", "no_proxy=*"], &[]);
    let receive = |code: u16| {
        let mut client = BufReader::new(crate::rig::uninterrupted(|| mock.accept()).unwrap().0);
        let head: Vec<String> = client
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        assert_eq!(head[0], "POST /topic HTTP/1.1");
        let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        client.read_exact(&mut body).unwrap();
        write!(
            client.get_mut(),
            "HTTP/1.1 {code} X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        String::from_utf8(body).unwrap()
    };
    rig.tell("link down fibre");
    for code in [503, 200] {
        assert!(receive(code).ends_with(": link fibre is down (operator)"));
    }
    rig.edit("/topic'", "/topic', 'text'");
    rig.tell("reload");
    rig.tell(&format!("link used {name} 15GB"));
    let message: Value = serde_json::from_str(&receive(200)).unwrap();
    assert!(
        message["text"].as_str().unwrap().contains(&format!("link {name} has reached 75%")),
        "{message}"
    );
}

#[test]
fn the_alerts_pass_promtool_and_use_only_metrics_that_are_served() {
    for arguments in
        ["check rules packaging/alerts.yml", "test rules tests/samples/alerts-test.yml"]
    {
        let output = Command::new("promtool").args(arguments.split(' ')).current_dir(ROOT).output();
        let output = output.expect("this test needs promtool: run scripts/test");
        assert!(output.status.success(), "{output:?}");
    }
    let mut rig = Rig::empty();
    rig.configure("packet", 1, "", &["", LTE]);
    rig.edit("[flows]", "[metrics]\n[flows]");
    rig.start();
    rig.tell("link used cable 20GB");
    let served = run(&rig.lab.forwarder, "curl -sS --noproxy * http://127.0.0.1:9727/metrics");
    let words = |text: &'static str| text.split(|c: char| !c.is_alphanumeric() && c != '_');
    let texts = [
        include_str!("../../packaging/alerts.yml"),
        include_str!("../../docs/reference/metrics.md"),
    ];
    let optional = ["probe_", "learned_", "download_target"];
    let names = texts.into_iter().flat_map(words).filter(|word| word.starts_with("sapor_"));
    let names: Vec<&str> =
        names.filter(|name| !optional.iter().any(|part| name.contains(part))).collect();
    assert!(names.len() > 40);
    for name in names {
        assert!(served.contains(&format!("# TYPE {name} ")), "{name} is not served");
    }
    assert!(served.contains("sapor_link_cost{link=\"cable\"} 50"), "{served}");
}
