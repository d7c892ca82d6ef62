//! The far side: a film at 1 Mbit/s, and the servers that offer it.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use sapor_lab::Task;

use super::SEGMENTS;
use super::cast::{PROGRAMS, Program, Server};
use super::shell::Shell;
use crate::rig::{Rig, eventually, run, text};

const PAUSE: Duration = Duration::from_secs(2);

/// The frames are tiny and padded, so they cost next to nothing to decode.
const MAKE_FILES: &str = "
    ffmpeg -v error -f lavfi -i testsrc=s=64x36:r=5:d=$((2 * LAST + 2)) -pix_fmt yuv420p -c:v libx264 -profile:v baseline \
        -g 10 -b:v 1M -maxrate 1M -bufsize 250k -nal-hrd cbr \
        -hls_time 2 -hls_playlist_type vod -hls_segment_type fmp4 -hls_segment_filename %d.m4s film.m3u8
    ffmpeg -v error -i film.m3u8 -c copy -f data -map 0 frames
    cat $(seq -f %g.m4s 0 $LAST) >whole
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab -keyout key -out certificate
    ssh-keygen -q -t ed25519 -N '' -f identity
    printf '%s:*:%s::/:/bin/sh\n' root 0:0 guest 0:0 sshd 65534:65534 >passwd";

/// It gets the account and the directory that its package would have made, in mounts of its own.
const SSHD: &str = "
    mount --bind passwd /etc/passwd
    mount -t tmpfs none /run
    mkdir /run/sshd
    $(command -v sshd) -De -f /dev/null -h $PWD/identity -o AuthorizedKeysFile=$PWD/identity.pub -o StrictModes=no";

pub struct Servers {
    _shells: Vec<Shell>,
    _live: Task<()>,
}

impl Servers {
    pub fn start(rig: &Rig) -> Self {
        let start = |name: &str, line: &str| Shell::start(&rig.lab.server, &rig.path(name), line);
        let mut maker = start("files", &format!("cd ..{MAKE_FILES}"));
        assert!(maker.process.0.wait().unwrap().success(), "{}", maker.errors());
        std::fs::write(rig.path("nginx.conf"), nginx()).unwrap();

        // The download has a server of its own, which the others' work cannot hold up.
        let mut shells = vec![start("iperf3", "iperf3 --server --port 5201")];
        for program in PROGRAMS {
            let host = program.host();
            run(&rig.lab.server, &format!("ip address add {host} dev lo"));
            let line = match program.server {
                Server::Ssh(port) => format!("cd ..{SSHD} -o ListenAddress={host}:{port}"),
                Server::Quic(_) => format!("gtlsserver -q -d .. {host} 443 ../key ../certificate"),
                _ => continue,
            };
            shells.push(start(&format!("{}-server", program.name), &line));
        }
        shells.push(start("nginx", "nginx -e stderr -p $PWD/.. -c nginx.conf"));
        eventually("every server listens", || {
            for shell in &mut shells {
                assert!(shell.end().is_none(), "{}", shell.errors());
            }
            let sockets = run(&rig.lab.server, "ss --listening --numeric --tcp --udp");
            sockets.contains(":5201")
                && PROGRAMS.iter().all(|program| sockets.contains(&format!("{}:", program.host())))
        });
        Self { _shells: shells, _live: serve_live(rig) }
    }
}

fn nginx() -> String {
    let listen = |program: &Program| match program.server {
        Server::Plain => format!("listen {}:80;", program.host()),
        Server::Tls => format!("listen {}:443 ssl;", program.host()),
        Server::Http2 => format!("listen {}:443 ssl http2;", program.host()),
        Server::Ssh(_) | Server::Quic(_) => String::new(),
    };
    let listens: String = PROGRAMS.iter().map(listen).collect();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|module| format!("{module}_temp_path nginx/{module};"))
        .concat();
    format!(
        "daemon off; master_process off; user root; pid nginx/pid; events {{}}
        http {{
            {temporary}
            access_log off;
            sendfile_max_chunk 64k;
            server {{
                listen 127.0.0.1:80; {listens}
                ssl_certificate certificate; ssl_certificate_key key; ssl_protocols TLSv1.3;
                root .;
                add_header Access-Control-Allow-Origin *;
                location = /paced {{ alias whole; limit_rate 250k; }}
                location ~ ^/(live|socket) {{
                    proxy_pass http://127.0.0.1:8080;
                    proxy_http_version 1.1;
                    proxy_buffering off;
                    proxy_set_header Upgrade $http_upgrade;
                    proxy_set_header Connection upgrade;
                }}
            }}
        }}"
    )
}

/// Behind nginx, sends the segments with pauses: over a WebSocket, or from the Nth as the response to `/live/N`.
fn serve_live(rig: &Rig) -> Task<()> {
    let namespace = &rig.lab.server.namespace;
    let listener = namespace.run(|| Ok(TcpListener::bind("127.0.0.1:8080")?)).unwrap();
    listener.set_nonblocking(true).unwrap();
    let directory = rig.directory.path().to_owned();
    namespace.spawn(move |stopped| {
        while !stopped() {
            if let Ok((stream, _)) = listener.accept() {
                let directory = directory.clone();
                std::thread::spawn(move || push(&stream, &directory));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    })
}

fn push(mut stream: &TcpStream, directory: &Path) -> Result<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let segment = |number| std::fs::read(directory.join(format!("{number}.m4s")));

    let Some(key) = head.iter().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")) else {
        let first = head[0].split([' ', '/']).nth(3).unwrap().parse()?;
        stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n")?;
        for number in first..SEGMENTS {
            stream.write_all(&segment(number)?)?;
            std::thread::sleep(PAUSE);
        }
        return Ok(());
    };

    // RFC 6455, sections 4.2.2 and 5.2.
    const PING: [u8; 2] = [0x89, 0];
    const LONG_BINARY: [u8; 2] = [0x82, 127];
    const CLOSE_NORMALLY: [u8; 4] = [0x88, 2, 0x03, 0xe8];
    let digest = "printf %s258EAFA5-E914-47DA-95CA-C5AB0DC85B11 $0 | openssl sha1 -binary | base64";
    let accept = text(&Command::new("sh").args(["-c", digest, key]).output()?.stdout);
    write!(
        stream,
        "HTTP/1.1 101 \r\nUpgrade: websocket\r\nConnection: upgrade\r\nSec-WebSocket-Accept: {}\r\n\r\n",
        accept.trim()
    )?;
    for number in 0..SEGMENTS {
        // So the client's first data after each silence is a pong, and much follows it.
        stream.write_all(&PING)?;
        std::thread::sleep(Duration::from_millis(50));
        let message = segment(number)?;
        let length = (message.len() as u64).to_be_bytes();
        stream.write_all(&[&LONG_BINARY[..], &length, &message].concat())?;
        std::thread::sleep(PAUSE);
    }
    stream.write_all(&CLOSE_NORMALLY)?;
    // To close with the client's messages unread would reset the connection.
    std::thread::sleep(PAUSE);
    Ok(())
}
