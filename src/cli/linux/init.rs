//! `sapor init`.

use std::fs::{self, File, Permissions};
use std::io::{self, IsTerminal, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use sapor_core::setup::{
    self, Answers, Mwan3, Proposal, Question, Speed, Step, Survey, USUAL_PATH, Uci,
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
        return Err(anyhow!(
            "{} exists, and is left as it is; name another file, or - to print it",
            path.display()
        ));
    }
    let mwan3 = arguments.from_mwan3.as_deref().map(read_mwan3).transpose()?;
    let host = Netlink::open().and_then(|netlink| Host::read(&netlink));
    let host = host.context("cannot read the interfaces")?;
    let survey = daemon::survey(&host).context("cannot read the routes")?;
    let answers = Answers {
        uplinks: arguments.uplink.clone(),
        lans: arguments.lan.clone(),
        speeds: arguments.speed.clone(),
        next_hops: arguments.via.clone(),
        metered: arguments.metered.clone(),
        reset_day: arguments.reset_day,
        probes: arguments.probe.clone(),
        without_nat: arguments.no_nat.clone(),
        devices: arguments.device.clone(),
        skipped: arguments.skip_rule.clone(),
    };
    let mut proposal = Proposal::new(&survey, &answers, mwan3.as_ref())?;
    // Flags that suffice are taken to say it all.
    if can_ask && proposal.questions.iter().any(|question| question.lack().is_some()) {
        proposal = interview(&survey, answers, mwan3.as_ref(), proposal)?;
    }
    let (text, config) = proposal.file()?;
    let (problems, warnings) = daemon::findings(&config, &host);
    let mut steps = setup::steps(&survey, &config, &problems);

    let created = path.as_ref().map(|path| create(path, &text));
    // The answers are not lost with the file.
    if !matches!(created, Some(Ok(()))) {
        out.write_all(text.as_bytes())?;
        out.flush()?;
    }
    created.transpose()?;
    let place = path.as_ref().map_or(USUAL_PATH.into(), |path| path.to_string_lossy());
    if path.is_none() {
        steps.push(Step {
            why: format!("Save the configuration as {USUAL_PATH}"),
            commands: Vec::new(),
        });
    }
    steps.push(setup::start(&survey, &place));

    let [links, lans] = proposal.interfaces().map(|names| names.join(", "));
    let wrote = path.as_ref().map_or(String::new(), |_| format!("Wrote {place}. "));
    say(&format!("{wrote}Uplinks: {links}. LAN: {lans}."))?;
    for (label, lines) in [
        ("not as in mwan3", proposal.differences()),
        ("note", &proposal.notes),
        ("warning", &warnings),
    ] {
        lines.iter().try_for_each(|line| say(&format!("{label}: {line}")))?;
    }
    // From here on it is a script.
    for (number, Step { why, commands }) in (1..).zip(&steps) {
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
    survey: &Survey,
    mut answers: Answers,
    mwan3: Option<&Mwan3>,
    mut proposal: Proposal,
) -> Result<Proposal> {
    let [links, lans] = proposal
        .interfaces()
        .map(|names| if names.is_empty() { "none".to_owned() } else { names.join(", ") });
    say(&format!("Uplinks found: {links}. LAN: {lans}."))?;
    say("Enter takes the answer in brackets. If those are wrong, press Ctrl-C and see --help.")?;
    let mut asked: Vec<Question> = Vec::new();
    loop {
        let Some(question) = proposal.questions.iter().find(|own| !asked.contains(own)).cloned()
        else {
            return Ok(say("").map(|()| proposal)?);
        };
        write!(io::stderr(), "{} ", printable(&question.prompt()))?;
        let mut line = String::new();
        ensure!(
            io::stdin().read_line(&mut line)? > 0,
            "the input has ended, and nothing was written"
        );
        let mut more = answers.clone();
        match more.take(&question, &line).and_then(|()| Proposal::new(survey, &more, mwan3)) {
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
}

fn read_mwan3(path: &Path) -> Result<Mwan3> {
    let read = |path: &Path| {
        let mut bytes = Vec::new();
        let file = File::open(path).map(|file| file.take(Uci::MAX_BYTES as u64 + 1));
        let outcome = file.and_then(|mut file| file.read_to_end(&mut bytes));
        outcome.with_context(|| format!("cannot read {}", path.display()))?;
        Uci::parse(&path.display().to_string(), &bytes)
    };
    let network = path.with_file_name("network");
    let script = fs::read_to_string(path.with_file_name("../mwan3.user")).unwrap_or_default();
    Ok(Mwan3 {
        config: read(path)?,
        network: if network.is_file() { read(&network)? } else { Uci::default() },
        has_script: script
            .lines()
            .map(str::trim)
            .any(|line| !line.is_empty() && !line.starts_with('#')),
    })
}

/// Makes a file where there is nothing, not even a link. The service's own user must be able to read it.
fn create(path: &Path, text: &str) -> Result<()> {
    let write = || -> io::Result<()> {
        if let Some(directory) =
            path.parent().filter(|own| path == Path::new(USUAL_PATH) && !own.exists())
        {
            fs::create_dir(directory)?;
            fs::set_permissions(directory, Permissions::from_mode(0o755))?;
        }
        let mut file = File::create_new(path)?;
        let written = file.set_permissions(Permissions::from_mode(0o644));
        let written =
            written.and_then(|()| file.write_all(text.as_bytes())).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = fs::remove_file(path))
    };
    write().with_context(|| {
        format!("cannot write {}, so the configuration is printed above", path.display())
    })
}
