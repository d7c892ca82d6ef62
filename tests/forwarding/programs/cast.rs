//! The programs, and what must become of each.

/// What a program's own address offers.
#[derive(Clone, Copy, PartialEq)]
pub enum Server {
    Plain,
    /// HTTP/1.1 over TLS.
    Tls,
    Http2,
    Ssh(u16),
    Quic(Follows),
}

/// What a QUIC server does with packets from a new address.
#[derive(Clone, Copy, PartialEq)]
pub enum Follows {
    Yes,
    DropsThem,
    AnswersTheOld,
}

pub enum Client {
    /// A function of `page.html`.
    Chromium(&'static str),
    /// A shell's line, which is given `$URL`, `$HOST` and `$SSH`, and the served file that it must print.
    Shell(&'static str, &'static str),
    /// The same, of a program that takes long rests by itself, which are no stalls.
    Fitful(&'static str, &'static str),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Returns,
    Stays,
    /// It is tried on the default link, and goes on where it was.
    PutBack,
}

pub struct Program {
    pub name: &'static str,
    pub server: Server,
    pub client: Client,
    pub fate: Fate,
}

use Client::{Chromium, Fitful, Shell};
use Fate::{PutBack, Returns, Stays};
use Server::{Http2, Plain, Quic, Ssh, Tls};

const HLS: Client = Shell(
    "ffmpeg -xerror -v error -re -i $URL/film.m3u8 -c copy -f data -map 0 -flush_packets 1 -",
    "frames",
);
/// Its TLS layer logs any reset as an error, though it then connects again and loses nothing.
const QUIET_HLS: Client = Shell(
    "ffmpeg -xerror -v fatal -re -i $URL/film.m3u8 -c copy -f data -map 0 -flush_packets 1 -",
    "frames",
);
const SERIES: Client = Shell("curl --rate 30/m $URL/[0-$LAST].m4s", "whole");
/// The last response begins before there has been lasting room.
const SERIES_THEN_PAUSES: Client = Shell("curl --rate 30/m $URL/[0-4].m4s $URL/live/5", "whole");
/// It is offered twice its limit, or it might be done before anything is recalled.
const LIMITED: Client = Fitful("curl --limit-rate 125000 $URL/paced", "whole");
const STOPPED_READER: Client = Shell(
    "curl $URL/whole | { for _ in $(seq 0 $LAST); do sleep 2; head -c 250000; done; cat; }",
    "whole",
);
const SESSION: Client = Shell(
    "for n in $(seq 0 $LAST); do echo cat $PWD/../$n.m4s; sleep 2; done | $SSH $HOST sh",
    "whole",
);
/// With this cipher, a packet's length is sent in the clear, much as a TLS record's is.
const TUNNEL: Client = Shell(
    "$SSH -c aes128-gcm@openssh.com -fN -L 127.0.0.1:8000:127.0.0.1:80 $HOST
    curl --rate 30/m http://127.0.0.1:8000/[0-$LAST].m4s",
    "whole",
);
/// It saves the file under the name that standard output has.
const DOWNLOAD: Client =
    Shell("gtlsclient -q --exit-on-all-streams-close --download . $HOST 443 $URL/whole", "whole");

const fn program(name: &'static str, server: Server, client: Client, fate: Fate) -> Program {
    Program { name, server, client, fate }
}

pub const PROGRAMS: &[Program] = &[
    program("video-plain", Plain, Chromium("play"), Returns),
    program("video-http2", Http2, Chromium("play"), Returns),
    program("ffmpeg-plain", Plain, HLS, Returns),
    program("ffmpeg-tls", Tls, QUIET_HLS, Returns),
    program("series-tls", Tls, SERIES, Returns),
    program("series-http2", Http2, SERIES, Returns),
    program("quic", Quic(Follows::Yes), DOWNLOAD, Returns),
    program("quic-dropped", Quic(Follows::DropsThem), DOWNLOAD, PutBack),
    program("quic-misdirected", Quic(Follows::AnswersTheOld), DOWNLOAD, PutBack),
    program("websocket", Tls, Chromium("listen"), Stays),
    program("pauses-plain", Plain, SERIES_THEN_PAUSES, Stays),
    program("pauses-http2", Http2, SERIES_THEN_PAUSES, Stays),
    program("limited-plain", Plain, LIMITED, Stays),
    program("limited-http2", Http2, LIMITED, Stays),
    program("stopped-tls", Tls, STOPPED_READER, Stays),
    program("stopped-http2", Http2, STOPPED_READER, Stays),
    program("ssh-22", Ssh(22), SESSION, Stays),
    program("ssh-443", Ssh(443), SESSION, Stays),
    program("ssh-tunnel-443", Ssh(443), TUNNEL, Stays),
];

impl Program {
    pub fn host(&self) -> String {
        let number = PROGRAMS.iter().position(|other| other.name == self.name).unwrap();
        format!("198.19.0.{}", 10 + number)
    }

    pub fn port(&self) -> u16 {
        match self.server {
            Plain => 80,
            Ssh(port) => port,
            Tls | Http2 | Quic(_) => 443,
        }
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.server == Plain { "http" } else { "https" }, self.host())
    }
}
