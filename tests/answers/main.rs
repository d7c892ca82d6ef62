//! `sapor history`, on histories whose answers are known.
#![cfg(target_os = "linux")]

mod advice;
mod command;
