//! From a file or a text to a configuration.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::forwarder::socket_path;
use super::validated::ALL_KEYS;
use super::{Config, DEFAULT_CONTROL, Error, Forwarder, Io, Source, document, kernel};
use crate::text;

/// Room for some 200,000 prefixes.
const MAX_FILE_BYTES: u64 = 4 << 20;

impl Config {
    /// Reads a configuration file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_source(&Self::source(path)?)
    }

    /// The control socket that a file names, even if the rest of it is being edited and is wrong.
    pub fn control_in(path: &Path) -> Result<PathBuf, Error> {
        let source = Self::source(path)?;
        let (control, _) = document::read(&source, ALL_KEYS, |root| {
            root.get("link")?;
            let control = root.table("forwarder", Forwarder::KEYS, |table| table.get("control"));
            control.map_or(Some(DEFAULT_CONTROL.into()), socket_path)
        })?;
        control.map_or_else(|| Ok(Self::from_source(&source)?.forwarder.control), Ok)
    }

    /// Reads a file's text, with its overrides.
    #[doc(hidden)]
    pub fn from_source(source: &Source) -> Result<Self, Error> {
        let (mut config, mut problems) =
            document::read(source, ALL_KEYS, |root| Self::read(root, source))?;
        if config.forwarder.is_auto
            && kernel::is_needed(&config.forwarder, &config.links, &config.routes)
        {
            config.forwarder.io = Io::Kernel;
        }
        problems.extend(kernel::problems(
            &config.forwarder,
            &config.kernel,
            &config.links,
            &config.routes,
        ));
        source.accept(config, problems)
    }

    /// The text of a configuration file.
    #[doc(hidden)]
    pub fn source(path: impl AsRef<Path>) -> Result<Source, Error> {
        let name = path.as_ref().display().to_string();
        let refuse =
            |cause: &str, hint| Source::new(&name, String::new()).refuse(None, cause, hint);
        let mut bytes = Vec::new();
        let read = File::open(&path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        let hint = "give the path of a TOML file that this user can read";
        read.map_err(|error| refuse(&format!("cannot read it: {error}"), hint))?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            let cause = "the file is larger than the limit of 4 MiB";
            return Err(refuse(cause, "is it a configuration?"));
        }
        Source::decode(&name, &bytes)
    }
}

impl std::str::FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_source(&Source::new("configuration", text::tidy(text)))
    }
}
