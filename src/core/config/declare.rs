//! The macros by which a key or a choice is declared, once.

/// Declares the keys of a table. It makes the struct, `KEYS` for the hints on unknown keys, and `read`.
///
/// A key is written `field: Type = how(..);`, or `field as "key": ..` if the file calls it otherwise. `how` is the
/// method of [`Table`](super::reader::Table) that reads it: `or`, `optional`, `required`, `list` and so on. Keys are
/// read in order, and each may use the fields before it. The fields after `and` are no keys, but follow from them.
macro_rules! keys {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident in $heading:expr,
        read($table:ident $(, $context:ident: $context_type:ty)*) {$(
            $(#[$doc:meta])*
            $access:vis $field:ident $(as $key:literal)?: $type:ty = $how:ident($($argument:expr),*);
        )*} $(and {$(
            $(#[$other_doc:meta])*
            $other_access:vis $other:ident: $other_type:ty = $value:expr;
        )*})?
    ) => {
        $(#[$attribute])*
        $visibility struct $name {
            $($(#[$doc])* $access $field: $type,)*
            $($($(#[$other_doc])* $other_access $other: $other_type,)*)?
        }

        impl $name {
            pub(super) const KEYS: super::reader::Keys = super::reader::Keys {
                heading: $heading,
                names: &[$([$($key,)? stringify!($field)][0]),*],
            };

            pub(super) fn read($table: &super::reader::Table<'_> $(, $context: $context_type)*) -> Self {
                $(let $field: $type = $table.$how([$($key,)? stringify!($field)][0], $($argument),*);)*
                Self { $($($other: $value,)*)? $($field,)* }
            }
        }
    };
}

/// As [`keys`], for a table of the configuration. It also makes `settings`, which a reload compares.
///
/// A key may end in `, needs restart` if a running forwarder cannot change it, and in `, shown by |own| ..` if its
/// type does not show it well.
macro_rules! settings {
    (
        $(#[$attribute:meta])*
        $visibility:vis struct $name:ident in $heading:expr,
        read $parameters:tt {$(
            $(#[$doc:meta])*
            $access:vis $field:ident $(as $key:literal)?: $type:ty = $how:ident $arguments:tt
            $(, needs $restart:ident)? $(, shown by $show:expr)?;
        )*} $(and $others:tt)?
    ) => {
        super::declare::keys! {
            $(#[$attribute])*
            $visibility struct $name in $heading,
            read $parameters {
                $($(#[$doc])* $access $field $(as $key)?: $type = $how $arguments;)*
            } $(and $others)?
        }

        impl $name {
            pub(super) fn settings(&self) -> Vec<super::setting::Setting> {
                vec![$(
                    super::setting::Setting::new([$($key,)? stringify!($field)][0], &self.$field)
                        $(.$restart())?
                        $(.shown_by(self, $show))?
                ),*]
            }
        }
    };
}

/// Declares a setting that is one of a few words, as an enum whose variants are written `Variant = "word"`.
macro_rules! choices {
    (
        $(#[$attribute:meta])*
        $visibility:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)* }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        $visibility enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            /// Every choice, with its name.
            pub const ALL: [(&str, Self); [$($word),*].len()] = [$(($word, Self::$variant)),*];

            /// Its name in a configuration.
            pub fn name(self) -> &'static str {
                Self::ALL[self as usize].0
            }
        }

        impl super::setting::Show for $name {
            fn show(&self) -> Option<String> {
                Some(self.name().to_owned())
            }
        }
    };
}

pub(super) use {choices, keys, settings};
