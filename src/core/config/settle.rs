//! What a host settles in a file: the back end that `auto` stands for, which of its names an interface goes by, and
//! how many flows fit.

use super::{Config, Error, Io, kernel};

impl Config {
    /// This file with `kernel` in place of `auto`, or why it does not suit that.
    pub fn on_kernel(&self) -> Result<Self, Error> {
        let mut config = self.clone();
        config.forwarder.io = Io::Kernel;
        config.checked()
    }

    /// This file with each interface under its first name, if `rename` knows it by another.
    pub fn with_names(mut self, rename: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let ruled = self.routes.iter_mut().filter_map(|route| route.conditions.as_mut());
        let of_links = self.links.iter_mut().map(|link| &mut link.interface);
        let names = ruled.flat_map(|own| &mut own.interfaces).chain(of_links);
        for name in names.chain(&mut self.forwarder.interfaces) {
            rename(name).into_iter().for_each(|first| *name = first);
        }
        self.checked()
    }

    /// This file with a table of no more flows than these, unless it says how many.
    pub fn with_room_for(mut self, flows: u64) -> Self {
        if self.flows.max_at.is_none() {
            self.flows.max = flows.clamp(1, self.flows.max.into()) as u32;
        }
        self
    }

    fn checked(self) -> Result<Self, Error> {
        let problems = kernel::problems(&self.forwarder, &self.kernel, &self.links, &self.routes);
        self.source.clone().accept(self, problems)
    }
}
