//! Configuration files, right and wrong.

use std::time::Duration;

use proptest::prelude::*;
use sapor_core::config::{Builder, Config, Io, Policy, Rule};
use sapor_core::controller::Controller;
use sapor_core::units::Rate;

const LEAST: &str = r#"# Café
[[link]]
name = "fibre"
interface = "wan0"
via = "198.18.1.2"
capacity = "100Mbit"

[[route]]
to = "0.0.0.0/0"
links = ["fibre"]
"#;

fn load(bytes: &[u8]) -> Result<Config, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("sapor.toml");
    std::fs::write(&path, bytes).unwrap();
    Config::load(&path)
        .map_err(|error| error.to_string().replace(&format!("{}/", directory.path().display()), ""))
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let config: Config = LEAST.parse().unwrap();
    let forwarder = config.forwarder();
    let flows = config.flows();
    let budget = config.budget();
    assert_eq!(
        (forwarder.io, forwarder.workers, forwarder.control.to_str()),
        (Io::Auto, 1, Some("/run/sapor/control.sock"))
    );
    assert_eq!(
        (flows.max, flows.idle, flows.pin),
        (1_000_000, Duration::from_secs(1), Duration::from_secs(1))
    );
    assert_eq!(
        (budget.interval, budget.flow_rate.bits_per_second()),
        (Duration::from_millis(100), 100e3)
    );
    assert_eq!(config.links()[0].target.bits_per_second(), 80e6);
}

#[test]
fn every_example_in_the_project_is_valid() {
    let top = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    for sample in [
        "netns/sapor.toml",
        "netns/fixed.toml",
        "netns/gateway.toml",
        "packaging/sapor.toml",
        "packaging/gateway.toml",
    ] {
        Config::load(top.join(sample)).unwrap();
    }
    for page in [
        "README.md",
        "docs/reference/configuration.md",
        "docs/guides/gateway.md",
        "docs/guides/mwan3.md",
        "docs/guides/planning.md",
    ] {
        let text = std::fs::read_to_string(top.join(page)).unwrap();
        let example = text.split("```toml").nth(1).unwrap().split("```").next().unwrap();
        example.parse::<Config>().unwrap_or_else(|error| panic!("{page}: {error}"));
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let settings = |config: Config| format!("{:?}", (config.links(), config.routes()));
    let clean = settings(load(LEAST.as_bytes()).unwrap());
    for line_end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", LEAST.replace('\n', line_end));
            let encodings: [Vec<u8>; 5] = [
                text.clone().into_bytes(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for (at, bytes) in encodings.iter().enumerate() {
                if at == 0 || (at < 3 && !mark.is_empty()) {
                    assert_eq!(settings(load(bytes).unwrap()), clean);
                } else {
                    assert!(
                        load(bytes).unwrap_err().to_string().contains("save the file as UTF-8")
                    );
                }
            }
        }
    }
}

#[test]
fn a_mistake_is_shown_with_its_file_line_cause_and_hint() {
    let error = load(
        LEAST
            .replace("capacity = \"100Mbit\"", "capacity = \"100Mbit\"\ntraget = \"80%\"")
            .as_bytes(),
    );
    let expected = "\
sapor.toml:7:1: unknown key `traget` in [[link]]
    7 | traget = \"80%\"
      | ^^^^^^
 hint: did you mean `target`?";
    assert_eq!(error.unwrap_err(), expected);
}

#[test]
fn each_kind_of_mistake_is_named() {
    let capacity = r#"capacity = "100Mbit""#;
    let add = |line: &str| format!("{capacity}\n{line}");
    for (from, to, line, words) in [
        (capacity, add(r#"target = "120Mbit""#), 7, "above the link's capacity (100 Mbit/s)"),
        (capacity, add(r#"target = "101%""#), 7, "above the link's capacity"),
        (capacity, add(r#"target = "NaN%""#), 7, "not a share above zero"),
        (capacity, add("target = 0.8"), 7, "write it like \"80%\""),
        (capacity, add("target = '80'"), 7, "write a share like \"80%\""),
        ("100Mbit", "100".into(), 6, "has no unit"),
        ("# Café", "flows = { idle = 5, pin = '500ms' }".into(), 1, "`idle` must be text"),
        (capacity, add("tokens = -1"), 7, "out of range"),
        (capacity, add("quota = '50Gb'"), 7, "is not a volume"),
        (capacity, add("reset_day = 32"), 7, "from 1 to 31"),
        (capacity, add("probe = 'yes'"), 7, "`probe` must be a table"),
        (capacity, add("probe.intervall = '1s'"), 7, "did you mean `interval`?"),
        (
            capacity,
            add("probe = { loss = '9%' }\n[link.probe]"),
            8,
            "the [[link]] above has this key",
        ),
        (capacity, add("probe.interval = '1ms'"), 7, "at least 10ms"),
        (capacity, add("probe.loss = '0%'"), 7, "is not a share"),
        (capacity, add("probe.to = 'example.org'"), 7, "is not an IP address"),
        (
            capacity,
            add("probe = { delay = '2s', timeout = '1s' }"),
            7,
            "`timeout` is not above `delay`",
        ),
        (capacity, add("[metrics]\nlisten = '9727:localhost'"), 8, "is not an address and a port"),
        (capacity, add(capacity), 7, "give each key once"),
        (capacity, String::new(), 2, "[[link]] has no `capacity`"),
        ("100Mbit", "100MB".into(), 6, "\"100Mbit\" for bits a second or \"100MB/s\" for bytes"),
        ("name = \"fibre\"", String::new(), 2, "[[link]] has no `name`"),
        ("100Mbit", "0bit".into(), 6, "is zero"),
        ("\"100Mbit\"", "100Mbit".into(), 6, "in quotes"),
        ("\"100Mbit\"", "“100Mbit”".into(), 6, "straight quotes"),
        ("198.18.1.2", "198.18.1.2/24".into(), 5, "not an IP address"),
        ("\"198.18.1.2\"", "['198.18.1.2', '198.18.1.3']".into(), 5, "two addresses of one family"),
        ("wan0", "../../x".into(), 4, "cannot be the name of an interface"),
        ("0.0.0.0/0", "198.19.0.1/16".into(), 9, "write \"198.19.0.0/16\""),
        ("0.0.0.0/0", "::/0".into(), 9, "no link of this route has an IPv6 next hop"),
        ("\"0.0.0.0/0\"", "['0.0.0.0/0', '0.0.0.0/0']".into(), 9, "routed twice"),
        ("[\"fibre\"]", "['fiber']".into(), 10, "did you mean `fibre`?"),
        ("[\"fibre\"]", "[]".into(), 10, "is empty"),
        (
            "[\"fibre\"]",
            "['fibre']\nwhen_full = 'reject'".into(),
            11,
            "the choices are: default, drop, spread",
        ),
        ("# Café", "flows = { idle = '2s', pin = '1s' }".into(), 1, "`pin` is shorter than `idle`"),
        ("# Café", "flows.idle = '1'".into(), 1, "with a unit"),
        ("# Café", "flows.max = 1_000_000_000_000".into(), 1, "from 1 to 50000000"),
        ("# Café", "budget.interval = '100us'".into(), 1, "whole milliseconds"),
        ("# Café", "forwarder.workers = 0".into(), 1, "from 1 to 64"),
        ("# Café", "workers = 2".into(), 1, "it belongs under [forwarder]"),
        ("# Café", "[forwader]".into(), 1, "did you mean `forwarder`?"),
    ] {
        let error = load(LEAST.replace(from, &to).as_bytes()).unwrap_err();
        assert!(
            error.starts_with(&format!("sapor.toml:{line}:")) && error.contains(words),
            "{to}:\n{error}"
        );
        assert_eq!(error.matches("hint: ").count(), 1, "{error}");
    }
}

#[test]
fn each_kind_of_mistake_in_a_gateway_is_named() {
    let gateway = LEAST.replace("# Café", "forwarder = { io = 'kernel', interfaces = ['lan0'] }");
    gateway.replace("via = \"198.18.1.2\"", "nat = true").parse::<Config>().unwrap();
    let link =
        |at: u8| format!("[[link]]\nname = 'l{at}'\ninterface = 'wan{at}'\ncapacity = '1Mbit'\n");
    for (from, to, words) in [
        ("['lan0']", "['lan0'], offload = true".to_owned(), "offload is for the packet and xdp"),
        (", interfaces = ['lan0']", String::new(), "no interface is listed"),
        ("lan0", "wan0".into(), "take it out of `interfaces`"),
        ("lan0", "l*n".into(), "has a star before its end"),
        ("wan0", "wan*".into(), "cannot be named in a firewall rule"),
        ("wan0", "a\\\"b".into(), "cannot be named in a firewall rule"),
        ("[[route]]", link(0) + "[[route]]", "wan0 is used twice"),
        ("[[route]]", "ipv6_sources = '198.18.0.0/24'\n[[route]]".into(), "IPv6"),
        ("[[route]]", "[kernel]\nmark_mask = 0x0505\n[[route]]".into(), "side by side"),
        ("[[route]]", "[kernel]\nmark_mask = 0x8000\n[[route]]".into(), "from 2 to 8 bits"),
        ("[[route]]", "[kernel]\nfirst_table = 254\n[[route]]".into(), "out of range"),
        (
            "[[route]]",
            link(1) + &link(2) + "[kernel]\nmark_mask = 3\n[[route]]",
            "marks for 2 links, and there are 3",
        ),
    ] {
        let error = load(gateway.replace(from, &to).as_bytes()).unwrap_err();
        assert!(error.contains(words) && error.matches("hint: ").count() == 1, "{to}:\n{error}");
    }
}

#[test]
fn all_mistakes_are_reported_at_once_and_none_reaches_the_terminal_raw() {
    let error = load(
        LEAST
            .replace("100Mbit", "fast")
            .replace("[[route]]", "\"\\u001b[2J\" = 1\n[[route]]")
            .as_bytes(),
    )
    .unwrap_err();
    assert!(error.matches("hint: ").count() == 2 && !error.contains('\x1b'), "{error}");
}

#[test]
fn what_is_no_configuration_is_refused_quickly() {
    assert!(load(b"").unwrap_err().contains("the file has no `link`"));
    assert!(
        load(b"\n\nname = 'caf\xe9'")
            .unwrap_err()
            .starts_with("sapor.toml:3:12: this line has bytes that are not")
    );
    assert!(load(&[b"x = ", &[b'['; 100_000][..]].concat()).unwrap_err().len() < 500);
    assert!(Config::load("/dev/zero").unwrap_err().to_string().contains("limit of 4 MiB"));
    assert!(Config::load("/").unwrap_err().to_string().contains("cannot read it"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn no_edit_makes_the_reader_panic_or_leave_out_the_hint(at in 0..LEAST.len(), cut in 0..9_usize, text in "[]\\[\"'=.,{}a-z0-9é% \n]{0,6}") {
        let edited = [&LEAST[..LEAST.floor_char_boundary(at)], &text, &LEAST[LEAST.ceil_char_boundary(at + cut)..]].concat();
        match edited.parse::<Config>() {
            Ok(config) => prop_assert!(!config.links().is_empty() && config.routes().iter().all(|route| !route.links.is_empty())),
            Err(error) => prop_assert!(error.to_string().contains("hint: ")),
        }
    }
}

#[test]
fn mistakes_in_rules_spending_probes_and_on_change_are_named() {
    let in_link = |keys: &str| LEAST.replace("\n[[route]]", &format!("{keys}\n[[route]]"));
    let rule = |keys: &str| format!("{LEAST}[[route]]\nlinks = 'fibre'\n{keys}");
    let many: Vec<String> =
        (0..50_001).map(|at| format!("'10.0.{}.{}'", at / 256, at % 256)).collect();
    for (text, words) in [
        (rule(""), "has no `to`"),
        (rule("port = 0"), "\"0\" is not a port"),
        (rule("port = 65536"), "\"65536\" is not a port"),
        (rule("port = '5070-5060'"), "is not a port or a range"),
        (rule("port = '80,443'"), "a list like [80, 443]"),
        (rule("port = []"), "`port` is empty"),
        (rule("port = 4.5"), "this is not a port"),
        (rule("protocol = 'tpc'"), "give icmp, tcp"),
        (rule("dscp = 64"), "from 0 to 63"),
        (rule("from = '198.18.0.1/24'"), "has bits set beyond its length"),
        (rule("interface = 'l*n'"), "a star can only end a name"),
        (rule(&format!("from = [{}]", many.join(","))), "the limit is 50000"),
        (in_link("min_rate = '1Tbit'"), "is more than the link can carry"),
        (in_link("min_rate = '1Mbit'\ntokens = 9"), "cannot change a fixed budget"),
        (format!("budget.rule = 'paper'\n{}", in_link("min_rate = '1Mbit'")), "has no `min_rate`"),
        (in_link("pace = true"), "`pace` needs a quota"),
        (in_link("when_spent = 'never'"), "`when_spent` needs a quota"),
        (in_link("quota = '1GB'\nwhen_spent = 'nevr'"), "did you mean `never`?"),
        (in_link("probe = { method = 'carrier' }"), "ping, tcp, dns"),
        (in_link("probe = { status = 204 }"), "only an HTTP probe has a `status`"),
        (
            in_link(r#"probe = { method = 'http', path = "/ HTTP/1.1\r\nX: y" }"#),
            "is not the path of a page",
        ),
        (in_link("probe = { port = 80 }"), "a ping has no port"),
        (in_link("probe = { method = 'dns', name = 'a..b' }"), "is not a domain name"),
        (format!("forwarder.on_change = 'notify.sh'\n{LEAST}"), "the whole path of a program"),
    ] {
        let error = load(text.as_bytes()).unwrap_err();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_rule_without_to_is_for_the_families_of_its_from_or_else_of_the_file() {
    let to = |keys: &str| {
        let config: Config = format!("{LEAST}[[route]]\nlinks = 'fibre'\n{keys}").parse().unwrap();
        format!("{:?}", config.routes()[1].to)
    };
    assert_eq!([to("port = 1"), to("from = 'fd00::/8'")], ["[0.0.0.0/0]", "[::/0]"]);
}

#[test]
fn a_file_that_only_the_kernel_back_end_could_run_means_that_one() {
    let via = "via = \"198.18.1.2\"";
    for link in [format!("{via}\nnat = true"), String::new()] {
        let file = format!("forwarder.interfaces = 'lan0'\n{}", LEAST.replace(via, &link));
        assert_eq!(file.parse::<Config>().unwrap().forwarder().io, Io::Kernel);
        let error = format!("forwarder.io = 'packet'\n{file}").parse::<Config>().unwrap_err();
        let words = if link.is_empty() { "via" } else { "NAT needs the kernel back end" };
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn every_key_has_a_row_in_the_manual() {
    let page = include_str!("../docs/reference/configuration.md");
    let unknown = "zzzzzz = 1";
    let tables = ["forwarder", "flows", "budget", "metrics", "kernel", "link.probe"];
    let in_link = |keys: String| LEAST.replace("[[route]]", &format!("{keys}\n[[route]]"));
    let files = tables.map(|table| in_link(format!("[{table}]\n{unknown}")));
    for file in files.into_iter().chain([in_link(unknown.into()), format!("{LEAST}{unknown}")]) {
        let error = load(file.as_bytes()).unwrap_err();
        for key in error.split_once("the keys here are: ").unwrap().1.split(", ") {
            let starts_a_cell = [format!("| `{key}`"), format!("`, `{key}`")];
            assert!(starts_a_cell.iter().any(|cell| page.contains(cell)), "{key}");
        }
    }
}

/// The changes that a reload lists when the top of the file and its link get more keys, or its refusal.
fn reload(top: &str, link: &str) -> String {
    let file = |top: &str, link: &str| -> Config {
        let tables = LEAST.replace("[[route]]", &format!("{link}\n[[route]]"));
        format!("flows.max = 100\n{top}\n{tables}").parse().unwrap()
    };
    let (running, today) = (file("", "").into(), chrono::NaiveDate::default());
    let (controller, _) = Controller::new(running, 1, [1, 2, 3, 4], Duration::ZERO, today).unwrap();
    match controller.plan_reload(&file(top, link)) {
        Ok(plan) => Vec::from_iter(plan.changes.iter().map(ToString::to_string)).join("\n"),
        Err(error) => error.to_string(),
    }
}

#[test]
fn a_reload_lists_what_takes_effect_otherwise() {
    assert_eq!(reload("forwarder.offload = true", "probe.method = 'ping'\nreserve = 0"), "");
    assert_eq!(reload("flows.pin = '1s'", ""), "+ flows.pin: 1s");
    assert_eq!(
        reload("", "quota = '5GB'\nwhen_spent = 'never'"),
        "+ link[fibre].quota: 5 GB\n~ link[fibre].when_spent: last-resort -> never"
    );
    assert_eq!(
        reload("", "probe = { method = 'tcp', interval = '500ms' }"),
        "~ link[fibre].probe: method ping; interval 500ms or more; timeout 1s; window 10; loss 40% \
         -> method tcp; port 443; interval 500ms; timeout 1s; window 10; loss 40%"
    );
}

#[test]
fn a_reload_names_each_key_that_needs_a_restart_and_no_other() {
    let top =
        "forwarder = { io = 'xdp', workers = 2, offload = false, control = '/c', state = '/s' }
        budget.rule = 'paper'
        metrics = {}
        kernel = { mark_mask = 0xf0, first_table = 300, rule_priority = 5, queue = 7 }";
    let expected = "these settings need a restart:
  ~ forwarder.io: auto -> xdp
  ~ forwarder.workers: 1 -> 2
  ~ forwarder.offload: true -> false
  ~ forwarder.control: /run/sapor/control.sock -> /c
  + forwarder.state: /s
  + metrics.listen: 127.0.0.1:9727
  ~ kernel.mark_mask: 0x7f000000 -> 0xf0
  ~ kernel.first_table: 27001 -> 300
  ~ kernel.rule_priority: 32765 -> 5
  ~ kernel.queue: 2727 -> 7";
    assert_eq!(reload(top, "standby = true"), expected);
}

#[test]
fn a_rule_is_known_by_the_words_that_state_files_have() {
    let rule = "to = '198.19.0.0/16'\ndscp = 'ef'\nport = [1, '2-3']\nprotocol = 'udp'
        interface = 'lan*'\nfrom = '198.18.0.0/24'\nlinks = 'fibre'";
    let config: Config = format!("{LEAST}[[route]]\n{rule}").parse().unwrap();
    assert_eq!(
        config.routes()[1].matches().unwrap(),
        "from 198.18.0.0/24; interface lan*; protocol udp; port 1, 2-3; dscp 46; to 198.19.0.0/16"
    );
}

#[test]
fn a_builder_has_the_defaults_and_the_limits_of_a_file() {
    let rate: Rate = "100Mbit".parse().unwrap();
    let one = || Builder::default().link("fibre", rate, rate);
    let (built, read) = (one().build().unwrap(), LEAST.parse::<Config>().unwrap());
    let defaults = |config: &Config| {
        let (link, route) = (&config.links()[0], &config.routes()[0]);
        let tables = (config.forwarder(), config.flows(), config.budget());
        format!("{:?}", (tables, link.target, &link.probe, &route.links, route.policy))
    };
    assert_eq!(defaults(&built), defaults(&read));
    let set = one().target(0.5).tokens(3).rule(Rule::Paper).policy(Policy::Hash).build().unwrap();
    assert_eq!((set.links()[0].target.bits_per_second(), set.links()[0].tokens), (50e6, Some(3)));
    assert_eq!((set.budget().rule, set.routes()[0].policy), (Rule::Paper, Policy::Hash));
    let many = (0..64).fold(one(), |builder, at| builder.link(&at.to_string(), rate, rate));
    for (builder, words) in [
        (Builder::default(), "there are 0 links"),
        (many, "there are 65 links"),
        (Builder::default().tokens(1).link("a", rate, rate), "call `link` first"),
        (one().link("fibre", rate, rate), "two links are named"),
        (one().link("", rate, rate), "cannot be the name of a link"),
        (one().link("a", rate, Rate::default()), "a rate of \"a\" is out of range"),
        (one().target(1.1), "above 0 and at most 1"),
        (one().target(f64::NAN), "above 0 and at most 1"),
    ] {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_table_shrinks_to_the_room_that_there_is_unless_the_file_gives_its_size() {
    let max = |top: &str, room| {
        let config: Config = format!("{top}\n{LEAST}").parse().unwrap();
        config.with_room_for(room).flows().max
    };
    assert_eq!([max("", 80_000), max("", u64::MAX)], [80_000, 1_000_000]);
    assert_eq!(max("flows.max = 1_000_000", 80_000), 1_000_000);
}
