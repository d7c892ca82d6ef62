//! `sapor init`.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use sapor_core::setup::{
    self, Answers, Mwan3, Proposal, Question, Speed, Step, Survey, USUAL_PATH,
};
use sapor_core::text::printable;
use sapor_linux::daemon;
use sapor_linux::host::{Host, Netlink};

#[derive(clap::Args)]
pub struct Arguments {
    /// The file to make, or - to print it [default: /etc/sapor/sapor.toml on a terminal, else -]
    config: Option<PathBuf>,
    /// An uplink's speed, like wan0=50Mbit/10Mbit. It makes any interface an uplink
    #[arg(long, value_name = "IFACE=DOWN/UP", value_parser = |text: &str| pair(text, str::parse::<Speed>))]
    speed: Vec<(String, Speed)>,
    /// An uplink whose bytes cost something, with what it may carry in a month, like wan1=100GB
    #[arg(long, value_name = "IFACE[=QUOTA]", value_parser = metered)]
    metered: Vec<(String, Option<String>)>,
    /// The day on which the billing month begins [default: 1]
    #[arg(long, value_name = "DAY", value_parser = setup::reset_day)]
    reset_day: Option<u32>,
    /// A host on the Internet to ping by every uplink [default: only the next hops]
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = setup::address)]
    probe: Vec<IpAddr>,
    /// The LAN's interfaces, in the place of those that it finds
    #[arg(long, value_name = "IFACE", value_delimiter = ',')]
    lan: Vec<String>,
    /// The uplinks in the order in which they fill, in the place of those that it finds
    #[arg(long, value_name = "IFACE", value_delimiter = ',', conflicts_with = "from_mwan3")]
    uplink: Vec<String>,
    /// The router beyond an uplink that has no default route
    #[arg(long, value_name = "IFACE=ADDRESS", value_parser = |text: &str| pair(text, setup::address))]
    via: Vec<(String, IpAddr)>,
    /// An uplink whose router has a route to the LAN, and so needs no NAT
    #[arg(long, value_name = "IFACE")]
    no_nat: Vec<String>,
    /// Translate mwan3's configuration, such as /etc/config/mwan3
    #[arg(long, value_name = "FILE")]
    from_mwan3: Option<PathBuf>,
    /// The device of one of mwan3's interfaces, like wanb=wwan0
    #[arg(long, value_name = "NAME=IFACE", requires = "from_mwan3", value_parser = |text: &str| pair(text, |own| Ok(own.to_owned())))]
    device: Vec<(String, String)>,
    /// Leave out a rule of mwan3's that cannot be translated, though its flows may then take other links
    #[arg(long, value_name = "NAME", requires = "from_mwan3", value_delimiter = ',')]
    skip_rule: Vec<String>,
}

impl Arguments {
    fn answers(&self) -> Answers {
        Answers {
            uplinks: self.uplink.clone(),
            lans: self.lan.clone(),
            speeds: self.speed.clone(),
            next_hops: self.via.clone(),
            metered: self.metered.clone(),
            reset_day: self.reset_day,
            probes: self.probe.clone(),
            without_nat: self.no_nat.clone(),
            devices: self.device.clone(),
            skipped: self.skip_rule.clone(),
        }
    }
}

fn pair<T>(text: &str, value: impl Fn(&str) -> Result<T>) -> Result<(String, T)> {
    let (name, rest) = text.rsplit_once('=').context("give the interface's name and = first")?;
    Ok((name.to_owned(), value(rest)?))
}

fn metered(text: &str) -> Result<(String, Option<String>)> {
    match text.contains('=') {
        true => pair(text, |quota| setup::quota(quota).map(Some)),
        false => Ok((text.to_owned(), None)),
    }
}

pub fn run(arguments: &Arguments, out: &mut (impl Write + IsTerminal)) -> Result<()> {
    // Names come from files and from the host, and may have anything in them.
    let lines = |error: anyhow::Error| Vec::from_iter(format!("{error:#}").lines().map(printable));
    set_up(arguments, out).map_err(|error| anyhow!(lines(error).join("\n       ")))
}

fn set_up(arguments: &Arguments, out: &mut (impl Write + IsTerminal)) -> Result<()> {
    let can_ask = io::stdin().is_terminal() && io::stderr().is_terminal();
    let usual = (can_ask && out.is_terminal()).then(|| PathBuf::from(USUAL_PATH));
    let path = arguments.config.clone().or(usual).filter(|path| path != Path::new("-"));
    if let Some(path) = path.as_ref().filter(|path| path.symlink_metadata().is_ok()) {
        bail!(
            "{} exists, and is left as it is; name another file, or - to print it",
            path.display()
        );
    }
    let mwan3 = arguments.from_mwan3.as_ref().map(|path| Mwan3::read(path, read)).transpose()?;
    let host = Netlink::open().and_then(|netlink| Host::read(&netlink));
    let host = host.context("cannot read the interfaces")?;
    let survey = daemon::survey(&host).context("cannot read the routes")?;
    if let Some(word) = path.as_deref().and_then(Path::to_str) {
        let name = word.split('=').next().unwrap_or(word);
        ensure!(
            survey.named(name).is_none() && word.parse::<IpAddr>().is_err(),
            "{word} looks like a flag's value, so put its flag before it; for a file of that name, write ./{word}"
        );
    }
    let propose = |answers: &Answers| Proposal::new(&survey, answers, mwan3.as_ref());
    let mut proposal = propose(&arguments.answers())?;
    // Flags that suffice are taken to say it all.
    if can_ask && proposal.questions.iter().any(|question| question.lack().is_some()) {
        proposal = interview(proposal, arguments.answers(), &survey, propose)?;
    }
    let (text, config) = proposal.file()?;
    let (problems, warnings) = daemon::findings(&config, &host);
    let mut steps = setup::steps(&survey, &config, &problems);

    let mut print = || out.write_all(text.as_bytes()).and_then(|()| out.flush());
    if let Some(path) = &path {
        if let Err(error) = create(path, &text) {
            // The answers are not lost with the file.
            print()?;
            bail!(
                "cannot write {}, so the configuration is printed above: {error}",
                path.display()
            );
        }
        say(&format!("Wrote {}.", path.display()))?;
    } else {
        print()?;
        steps.push(Step::new(format!("Save the configuration as {USUAL_PATH}"), []));
    }
    steps.push(setup::start(&survey, &path.unwrap_or(USUAL_PATH.into()).to_string_lossy()));
    Ok(report(&proposal, &warnings, &steps)?)
}

fn report(proposal: &Proposal, warnings: &[String], steps: &[Step]) -> io::Result<()> {
    let [links, lans] = proposal.interfaces();
    say(&format!("Uplinks: {links}. LAN: {lans}."))?;
    for (label, lines) in [
        ("not as in mwan3", proposal.differences()),
        ("note", &proposal.notes),
        ("warning", warnings),
    ] {
        lines.iter().try_for_each(|line| say(&format!("{label}: {line}")))?;
    }
    // From here on it is a script.
    for (number, Step { why, commands }) in (1..).zip(steps) {
        say("")?;
        say(&format!("# {number}. {why}{}", if commands.is_empty() { '.' } else { ':' }))?;
        commands.iter().try_for_each(|command| writeln!(io::stderr(), "{command}"))?;
    }
    Ok(())
}

fn say(line: &str) -> io::Result<()> {
    writeln!(io::stderr(), "{}", printable(line))
}

/// Asks until nothing is open. An answer that does not fit is asked for again.
fn interview(
    mut proposal: Proposal,
    mut answers: Answers,
    survey: &Survey,
    propose: impl Fn(&Answers) -> Result<Proposal>,
) -> Result<Proposal> {
    let [links, lans] = proposal.interfaces();
    say(&format!("Uplinks found: {links}. LAN: {lans}."))?;
    say("Enter takes the answer in brackets. If those are wrong, press Ctrl-C and see --help.")?;
    let mut asked: Vec<Question> = Vec::new();
    while let Some(question) = proposal.questions.iter().find(|own| !asked.contains(own)).cloned() {
        write!(io::stderr(), "{} ", printable(&question.prompt()))?;
        let mut line = String::new();
        ensure!(
            io::stdin().read_line(&mut line)? > 0,
            "the input has ended, and nothing was written"
        );
        let mut more = answers.clone();
        match more.take(&question, &line, survey).and_then(|()| propose(&more)) {
            Ok(next) => {
                if let Some(lack) = question.lack().filter(|_| next.questions.contains(&question)) {
                    bail!(lack);
                }
                (answers, proposal) = (more, next);
                asked.push(question);
            }
            Err(error) => say(&format!("  {error:#}"))?,
        }
    }
    say("")?;
    Ok(proposal)
}

/// One byte past the limit shows that a file is too large.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(Mwan3::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes a file where there is nothing, not even a link. The service's own user must be able to read it.
fn create(path: &Path, text: &str) -> io::Result<()> {
    if let Some(directory) =
        path.parent().filter(|own| path == Path::new(USUAL_PATH) && !own.exists())
    {
        fs::create_dir(directory)?;
        fs::set_permissions(directory, Permissions::from_mode(0o755))?;
    }
    let mut file = File::create_new(path)?;
    let mut fill = || {
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.write_all(text.as_bytes())?;
        file.sync_all()
    };
    fill().inspect_err(|_| _ = fs::remove_file(path))
}
