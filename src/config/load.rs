//! From a file or a text to a configuration.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::{Config, Error, Problem, Source, schema};
use crate::text;

/// Room for some 200,000 prefixes.
const MAX_FILE_BYTES: u64 = 4 << 20;

impl Config {
    /// Reads a configuration file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        schema::read(Self::source(path)?)
    }

    /// The control socket that a file names, even if the rest of it is being edited and is wrong.
    pub(crate) fn control_in(path: &Path) -> Result<PathBuf, Error> {
        let source = Self::source(path)?;
        schema::control(&source)
            .map_or_else(|| schema::read(source).map(|config| config.forwarder.control), Ok)
    }

    fn source(path: impl AsRef<Path>) -> Result<Source, Error> {
        let name = path.as_ref().display().to_string();
        let refuse = |text: String, problem: Problem| Source::new(&name, text).error(vec![problem]);
        let mut bytes = Vec::new();
        std::fs::File::open(&path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                let hint = "give the path of a TOML file that this user can read";
                refuse(String::new(), Problem::new(None, format!("cannot read it: {error}"), hint))
            })?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            let cause = "the file is larger than the limit of 4 MiB";
            return Err(refuse(String::new(), Problem::new(None, cause, "is it a configuration?")));
        }
        Source::decode(&name, &bytes)
    }
}

impl std::str::FromStr for Config {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        schema::read(Source::new("configuration", text::tidy(text)))
    }
}
