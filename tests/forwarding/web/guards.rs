//! Whom the server answers, and what it may do.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::household;
use super::scene::Scene;
use crate::rig::{run, text};

fn code(response: &str) -> &str {
    &response["HTTP/1.1 ".len()..][..3]
}

fn with_password(password: &str) -> String {
    format!(
        "Host: localhost\r\nAuthorization: Basic {}",
        BASE64_STANDARD.encode(format!("anyone:{password}"))
    )
}

#[test]
fn it_listens_on_loopback_and_is_only_read_under_its_own_names() {
    let mut scene = Scene::new();
    scene.start(scene.command("--host Router.lan"));
    assert!(run(&scene.node, "ss -Hltn").contains(" 127.0.0.1:9728 "));
    for host in [
        "localhost",
        "LOCALHOST.:80",
        "127.0.0.1:9728",
        "[::1]:9728",
        "198.18.0.1",
        "router.lan:9728",
    ] {
        assert_eq!(code(&scene.ask("GET /", &format!("Host: {host}"))), "200", "{host}");
    }
    for header in [
        "Host: other.test",
        "Host: localhost.other.test",
        "Host: 127.0.0.1.other.test:9728",
        "Host:",
        "Accept: */*",
    ] {
        for path in ["/", "/now", "/past"] {
            assert_eq!(code(&scene.ask(&format!("GET {path}"), header)), "421", "{header}");
        }
    }
    let requests = [
        ("POST /", "405"),
        ("OPTIONS /now", "405"),
        ("GET /../sapor.toml", "404"),
        ("GET /?period=age", "404"),
        ("\u{1}", "400"),
    ];
    for (request, expected) in requests {
        assert_eq!(code(&scene.ask(request, "Host: localhost")), expected, "{request}");
    }
    let head = scene.ask("HEAD /", "Host: localhost");
    assert!(code(&head) == "200" && head.ends_with("\r\n\r\n"), "{head}");
    assert!(
        head.contains(
            "Content-Security-Policy: default-src 'none'; style-src 'self'; script-src 'self';"
        ),
        "{head}"
    );
}

#[test]
fn any_other_address_needs_a_good_password_in_a_private_file() {
    let scene = Scene::new();
    scene.write("short", "secret\n", 0o600);
    scene.write("two", "long enough\nand more\n", 0o600);
    scene.write("open", "long enough\n", 0o644);
    for (flags, words) in [
        ("--listen 0.0.0.0:9728", "needs a password"),
        ("--listen [::]:9728", "needs a password"),
        ("--listen 198.18.0.1", "needs a password"),
        ("--password-file missing", "cannot read the password"),
        ("--password-file short", "8 to 256 bytes"),
        ("--password-file two", "its only line"),
        ("--password-file open", "chmod 600 open"),
        ("--host http://router.lan", "give only a name"),
    ] {
        let output = scene.node.namespace.run(|| Ok(scene.command(flags).output()?)).unwrap();
        assert!(
            !output.status.success() && text(&output.stderr).contains(words),
            "{flags}: {output:?}"
        );
    }
}

#[test]
fn a_credential_guards_every_path_and_guesses_are_judged_a_second_apart() {
    let mut scene = Scene::new();
    scene.write("password", "pass: wörd\r\n", 0o400);
    let mut command = scene.command("--listen 0.0.0.0:9728");
    command.env("CREDENTIALS_DIRECTORY", scene.path(""));
    assert!(scene.start(command).contains("plain HTTP"));
    for path in ["/", "/now", "/past", "/page.js", "/missing"] {
        let response = scene.get(path);
        assert!(code(&response) == "401" && response.contains(": Basic realm="), "{response}");
    }
    let (scene, began) = (&scene, Instant::now());
    std::thread::scope(|scope| {
        for guess in ["pass: wör", "pass: wörd\0", ""] {
            scope
                .spawn(move || assert_eq!(code(&scene.ask("GET /", &with_password(guess))), "401"));
        }
    });
    assert_eq!(code(&scene.ask("GET /", &with_password("pass: wörd"))), "200");
    assert!(began.elapsed() >= Duration::from_secs(3));
    assert_eq!(code(&scene.ask("GET /", &with_password("pass: word"))), "401");
}

#[test]
fn many_pages_ask_the_forwarder_no_more_than_one_and_silent_clients_keep_none_out() {
    let mut scene = Scene::new();
    let actor = scene.act(household::status(), household::flows());
    scene.start(scene.command(""));
    let mut idle: Vec<_> = (0..200).map(|_| scene.connect()).collect();
    // It may have hung up already.
    idle.iter_mut().step_by(2).for_each(|client| _ = client.write_all(b"GET / HTTP/1.1\r\nHost: "));
    let began = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| {
                (0..10).for_each(|_| assert!(scene.get("/").contains("overflow: fibre was full")))
            });
        }
    });
    let asked = &actor.lock().asked;
    assert!(asked.len() as u64 <= 2 * (1 + began.elapsed().as_secs()), "{asked:?}");
    assert!(
        asked.iter().all(|request| request == "Figures" || request["Flows"]["limit"] == 10),
        "{asked:?}"
    );
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", scene.web.as_ref().unwrap().0.id()));
    assert!(descriptors.unwrap().count() < 80);
}

#[test]
fn a_forwarder_that_hangs_and_a_damaged_store_are_each_reported() {
    let mut scene = Scene::new();
    let actor = scene.act(household::status(), Vec::new());
    std::fs::write(scene.history().path(), [7; 8192]).unwrap();
    scene.start(scene.command(""));
    let hung = actor.lock();
    let page = scene.get("/");
    assert!(
        page.contains("has not answered") && page.contains("cannot read the history"),
        "{page}"
    );
    drop(hung);
    assert!(scene.get("/now").contains("Every link is up"));
}

#[test]
fn a_history_that_is_turned_off_is_not_shown() {
    let mut scene = Scene::new();
    scene.history().add(&household::history(1)).unwrap();
    let config = std::fs::read_to_string(scene.path("sapor.toml")).unwrap();
    scene.write("sapor.toml", &config.replace("state =", "history = false\nstate ="), 0o644);
    scene.start(scene.command(""));
    let page = scene.get("/");
    assert!(page.contains("No history is kept") && !page.contains("living-room-tv"), "{page}");
}

/// As under systemd, the owner's directory is inside one that only root may enter.
#[test]
fn started_as_root_it_keeps_no_capability_and_becomes_the_forwarders_user() {
    for user in [0, 61_234] {
        let mut scene = Scene::new();
        scene.act(household::status(), Vec::new());
        scene.history().add(&household::history(1)).unwrap();
        run(&scene.node, &format!("chown -R {user}:{user} {}", scene.path("own").display()));
        std::fs::set_permissions(scene.path(""), PermissionsExt::from_mode(0o700)).unwrap();
        scene.start(scene.command(""));
        let page = scene.get("/");
        assert!(page.contains("Every link is up") && page.contains("living-room-tv"), "{page}");
        let threads =
            std::fs::read_dir(format!("/proc/{}/task", scene.web.as_ref().unwrap().0.id()));
        for thread in threads.unwrap() {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            let empty = status
                .lines()
                .filter(|line| line.starts_with("Cap") && line.ends_with(&"0".repeat(16)));
            assert!(empty.count() == 5 && status.contains("NoNewPrivs:\t1"), "{status}");
            assert!(
                status.contains(&format!("Uid:\t{user}\t{user}\t{user}\t{user}\n")),
                "{status}"
            );
        }
    }
}
