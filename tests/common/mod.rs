//! What several test programs share.

use rand::RngExt;

/// A draw from the exponential distribution with this mean.
pub fn exponential(random: &mut rand_pcg::Pcg64, mean: f64) -> f64 {
    -mean * (1.0 - random.random::<f64>()).ln()
}

/// A `[[link]]` table for each of `extras`, on the lab's links, and a default route over them all.
pub fn links_and_route(extras: &[&str]) -> String {
    let names = &["fibre", "cable", "lte"][..extras.len()];
    let mut text = String::new();
    for (index, (name, extra)) in names.iter().zip(extras).enumerate() {
        let net = index + 1;
        text += &format!(
            "[[link]]\nname = '{name}'\ninterface = 'wan{index}'\ncapacity = '100Mbit'\n\
             via = ['198.18.{net}.2', 'fd00:{net}::2']\n{extra}\n"
        );
    }
    text + &format!("[[route]]\nto = ['198.19.0.0/16', 'fd00:19::/32']\nlinks = {names:?}\n")
}

/// The same with the first two links in one tier.
pub fn tier_and_route(extras: &[&str]) -> String {
    links_and_route(extras).replace(r#"["fibre", "cable""#, r#"[["fibre", "cable"]"#)
}
