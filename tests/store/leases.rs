//! The samples `dnsmasq` and `dhcpd` were written by dnsmasq 2.90 and ISC dhcpd 4.4.3. The other two were typed to the formats
//! of odhcpd's source and Kea's heading.

use sapor_core::history::Leases;

fn listed(file: impl AsRef<[u8]>) -> Vec<String> {
    let mut leases = Leases::default();
    leases.read(file.as_ref());
    let line = |(address, lease): (_, sapor_core::history::Lease)| {
        format!(
            "{address} {} {} {}",
            lease.mac.map_or(0, |mac| mac[5]),
            lease.name.unwrap_or_default(),
            lease.ends.unwrap_or(-1)
        )
    };
    leases.0.into_iter().map(line).collect()
}

#[test]
fn each_servers_file_is_read_however_it_was_copied() {
    let (laptop, laptop6) = ("198.18.0.63 1 laptop 1798832913", "fd00::7b 1 laptop 1798797219");
    let samples: [(_, &[_]); 4] = [
        (
            include_str!("../samples/leases/dnsmasq"),
            &["198.18.0.9 3 printer -1", laptop, "198.18.0.64 2  1798832921", laptop6],
        ),
        (
            include_str!("../samples/leases/dhcpd"),
            &["198.18.0.50 1 laptop 1798832929", "198.18.0.51 2  1798832932"],
        ),
        (
            include_str!("../samples/leases/odhcpd"),
            &[laptop, "198.18.0.64 2  -1", laptop6, "fd00:9::7b 1 laptop 1798797219"],
        ),
        (include_str!("../samples/leases/kea"), &[laptop]),
    ];
    for (file, expected) in samples {
        assert_eq!(listed(file), expected);
        assert_eq!(listed(format!("\u{feff}{}", file.replace('\n', " \r\n"))), expected);
        // A server may be in the middle of writing it.
        assert!((0..file.len()).all(|length| listed(&file[..length]).len() <= 4));
    }
}

#[test]
fn the_last_declaration_of_an_address_holds() {
    let lease = |state, name| {
        format!(
            "lease 198.18.0.5 {{\n ends never;\n binding state {state};\n client-hostname \"{name}\";\n}}\n"
        )
    };
    assert_eq!(
        listed(lease("active", "a") + &lease("active", r#"Zo\303\253 \"b\"; \\"#)),
        [r#"198.18.0.5 0 Zoë "b"; \ -1"#]
    );
    assert!(listed(lease("active", "a") + &lease("free", "a")).is_empty());
}

#[test]
fn names_and_leases_are_bounded_and_have_no_control_characters() {
    let line = |name: &[u8]| [b"0 02:00:00:00:00:01 198.18.0.5 ", name, b" *\n"].concat();
    assert_eq!(listed(line("a\x1b[2J\u{202e}\u{9b}\0<b>".as_bytes())), ["198.18.0.5 1 a[2J<b> -1"]);
    assert_eq!(listed(line(b"a\xff")), ["198.18.0.5 1 a\u{fffd} -1"]);
    assert_eq!(
        listed(line("é".repeat(999).as_bytes())),
        [format!("198.18.0.5 1 {} -1", "é".repeat(63))]
    );
    let flood: String =
        (0..20_000).map(|number| format!("0 1 fd00::{number:x} name *\n")).collect();
    assert_eq!(listed(flood).len(), 16_384);
}

#[test]
fn the_file_of_a_server_that_was_given_up_hides_no_newer_lease() {
    let directory = tempfile::tempdir().unwrap();
    let paths = ["dnsmasq", "dhcpd"].map(|name| directory.path().join(name));
    std::fs::write(&paths[0], "0 02:00:00:00:00:01 198.18.0.5 laptop *\n").unwrap();
    std::fs::write(&paths[1], "lease 198.18.0.5 {\n binding state free;\n}\n").unwrap();
    std::fs::File::open(&paths[1]).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    let leases = sapor_linux::history::follow_leases(&paths, || {}).unwrap();
    crate::writing::eventually(|| leases.load().0.len() == 1);
}
