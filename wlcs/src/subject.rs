//! The compositor under test, in its thread.

use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use calloop::ping::{Ping, make_ping};
use overplane::display::Clock;
use overplane::display::simulated::{Profile, VirtualController};
use smithay::reexports::wayland_server::Client;
use wayland_client::globals::{Global, GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_registry::{Event, WlRegistry};
use wayland_client::{Connection, Dispatch, QueueHandle};

use crate::compositor::{Compositor, Server};
use crate::config::Config;
use crate::frame::{Outputs, Policy};
use crate::render::{Renderer, Scrutiny, Startup};

type Errand = Box<dyn FnOnce(&mut Server) + Send>;

pub struct Subject {
    errands: mpsc::Sender<Errand>,
    bell: Ping,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Subject {
    pub fn start() -> Result<Self> {
        let ((errands, queue), (bell, ringing)) = (mpsc::channel::<Errand>(), make_ping()?);
        let thread = std::thread::spawn(move || {
            let (device, controller) = VirtualController::open(&Profile::load("generic")?, Clock::monotonic())?;
            let outputs = Outputs::new(
                device,
                Some(controller),
                Startup::new(|| Renderer::new(None, Scrutiny::None))?,
                Policy::default(),
            );
            let mut server = Server::new(outputs, None, Config::default())?;
            server.compositor.event_loop.insert_source(ringing, |(), (), _| ()).map_err(|error| error.error)?;
            while server.compositor.exit_status.is_none() {
                server.turn(server.patience())?;
                queue.try_iter().for_each(|errand| errand(&mut server));
            }
            Ok(())
        });
        Ok(Self { errands, bell, thread: Some(thread) })
    }

    /// Does something after all the requests that have been sent, and returns once clients have been told of it.
    pub fn act<T: Send + 'static>(&self, action: impl FnOnce(&mut Compositor) -> T + Send + 'static) -> T {
        let (sender, answer) = mpsc::channel();
        let errand = move |server: &mut Server| {
            let result = server.turn(Some(Duration::ZERO)).map(|()| action(&mut server.compositor));
            let _ = sender.send(server.turn(Some(Duration::ZERO)).and(result));
        };
        let _ = self.errands.send(Box::new(errand));
        self.bell.ping();
        answer.recv().expect("the compositor has ended").expect("the compositor has failed")
    }

    pub fn connect(&self) -> Result<(UnixStream, Option<Client>)> {
        let (ours, theirs) = UnixStream::pair()?;
        Ok((theirs, self.act(|compositor| compositor.wayland.add_client(ours, false).ok())))
    }

    /// What it offers to a client.
    pub fn globals(&self) -> Result<Vec<Global>> {
        struct Deaf;
        impl Dispatch<WlRegistry, GlobalListContents> for Deaf {
            fn event(
                _: &mut Self,
                _: &WlRegistry,
                _: Event,
                _: &GlobalListContents,
                _: &Connection,
                _: &QueueHandle<Self>,
            ) {
            }
        }
        Ok(registry_queue_init::<Deaf>(&Connection::from_socket(self.connect()?.0)?)?.0.contents().clone_list())
    }
}

impl Drop for Subject {
    fn drop(&mut self) {
        self.act(|compositor| compositor.exit_status = Some(0));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
