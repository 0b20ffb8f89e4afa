//! The compositor's end of the control socket.

use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::fs::PermissionsExt as _;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use anyhow::{Context as _, Result, anyhow};
use calloop::channel::{Event, Sender};

use super::protocol::{Reply, Request, TIMEOUT};
use super::record::record;
use super::status::Status;
use crate::frame::Screenshot;
use crate::server::listen::listen;
use crate::server::session::await_input;
use crate::server::state::Compositor;

const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 4096;

/// The slow part of handling a request, run on the connection's thread. Returns the reply and its binary payload.
type Answer = Box<dyn FnOnce() -> Result<(Reply, Vec<u8>)> + Send>;
type Question = (Request, mpsc::Sender<Result<Answer>>);

/// Removes the socket when dropped.
pub struct Listener(PathBuf);

impl Listener {
    /// Replaces any file at `path`. The caller must hold the matching Wayland socket's lock, so that file is stale.
    pub fn bind(path: PathBuf, compositor: &Compositor) -> Result<Self> {
        let _ = std::fs::remove_file(&path);
        let socket = UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600))?;
        socket.set_nonblocking(true)?;

        let (questions, incoming) = calloop::channel::channel::<Question>();
        let ask = |event: Event<Question>, _: &mut (), compositor: &mut Compositor| {
            if let Event::Msg((request, answers)) = event {
                let _ = answers.send(answer(compositor, request));
            }
        };
        compositor.event_loop.insert_source(incoming, ask).map_err(|error| error.error)?;

        // Each connection has a thread, so that no reader, however slow, can hold up a frame.
        let questions = Arc::new(questions);
        listen(&compositor.event_loop, socket, move |socket, _| {
            let (stream, _) = socket.accept()?;
            let questions = questions.clone();
            // Another user could connect between `bind` and `chmod`, so the peer is checked too.
            let peer = rustix::net::sockopt::socket_peercred(&stream)?.uid;
            let is_allowed = peer.is_root() || peer == rustix::process::geteuid();
            // This closure holds two references to the channel, and each open connection one.
            if is_allowed && Arc::strong_count(&questions) - 2 < MAX_CONNECTIONS {
                std::thread::Builder::new().name("control".to_owned()).spawn(move || serve(&stream, &questions))?;
            }
            Ok(())
        })?;
        Ok(Self(path))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

fn serve(mut stream: &UnixStream, questions: &Sender<Question>) -> Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line)?;
    let answer = || {
        let (sender, answers) = mpsc::channel();
        let request = serde_json::from_str(&line).context("not a request")?;
        questions.send((request, sender)).map_err(|_| anyhow!("the compositor is exiting"))?;
        answers.recv()??()
    };
    let (reply, payload) = answer().unwrap_or_else(|error| (Reply::Error(format!("{error:#}")), Vec::new()));
    stream.write_all((serde_json::to_string(&reply)? + "\n").as_bytes())?;
    Ok(stream.write_all(&payload)?)
}

fn answer(state: &mut Compositor, request: Request) -> Result<Answer> {
    match request {
        Request::Status => {
            // Scripts take an answer as the sign that we have started, and may type next.
            await_input(state);
            let status = Status::new(state);
            Ok(Box::new(|| Ok((Reply::Status(status), Vec::new()))))
        }
        Request::Record { output } => {
            let recording = record(&state.outputs, output.as_deref())?;
            Ok(Box::new(|| Ok((Reply::Scene(recording), Vec::new()))))
        }
        Request::Screenshot { output } => {
            let finish = state.outputs.screenshot(output.as_deref())?;
            Ok(Box::new(|| {
                let Screenshot { extent, rgb } = finish()?;
                Ok((Reply::Screenshot { width: extent.width, height: extent.height }, rgb))
            }))
        }
    }
}
