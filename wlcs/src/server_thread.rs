//! The compositor under test, in its thread.

use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use calloop::ping::{Ping, make_ping};
use overplane::display::Clock;
use overplane::display::simulated::{Profile, VirtualController};
use overplane::internal::{
    Card, Compositor, Config, LazyRenderer, Outputs, Policy, RendererKind, Server, Validation, VulkanRenderer,
};
use smithay::reexports::wayland_server::Client;
use wayland_client::globals::{Global, GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_registry::{Event, WlRegistry};
use wayland_client::{Connection, Dispatch, QueueHandle};

type Job = Box<dyn FnOnce(&mut Server) + Send>;

pub struct ServerThread {
    jobs: mpsc::Sender<Job>,
    wakeup: Ping,
    thread: Option<JoinHandle<Result<()>>>,
}

impl ServerThread {
    pub fn start() -> Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let (wakeup, wakeup_source) = make_ping()?;
        let thread = std::thread::spawn(move || {
            let (device, controller) = VirtualController::open(&Profile::load("generic")?, Clock::monotonic())?;
            let outputs = Outputs::new(
                Card { device, controller: Some(controller), node: None },
                LazyRenderer::new(RendererKind::Cpu, None, false, |node| VulkanRenderer::new(node, Validation::Off))?,
                Policy::default(),
            );
            let mut server = Server::new(outputs, Config::default(), None)?;
            server.compositor.event_loop.insert_source(wakeup_source, |(), (), _| ()).map_err(|error| error.error)?;
            while server.compositor.exit_status.is_none() {
                server.dispatch(server.timeout())?;
                for job in queue.try_iter() {
                    job(&mut server);
                }
            }
            Ok(())
        });
        Ok(Self { jobs, wakeup, thread: Some(thread) })
    }

    /// Dispatches the pending requests, runs `action` on the compositor's thread, and flushes the resulting events.
    pub fn call<T: Send + 'static>(&self, action: impl FnOnce(&mut Compositor) -> T + Send + 'static) -> T {
        let (sender, answer) = mpsc::channel();
        let job = move |server: &mut Server| {
            let result = server.dispatch(Some(Duration::ZERO)).map(|()| action(&mut server.compositor));
            let _ = sender.send(server.dispatch(Some(Duration::ZERO)).and(result));
        };
        let _ = self.jobs.send(Box::new(job));
        self.wakeup.ping();
        answer.recv().expect("the compositor has ended").expect("the compositor has failed")
    }

    pub fn connect(&self) -> Result<(UnixStream, Option<Client>)> {
        let (ours, theirs) = UnixStream::pair()?;
        Ok((theirs, self.call(|compositor| compositor.quotas.add_client(ours, false).ok())))
    }

    pub fn globals(&self) -> Result<Vec<Global>> {
        struct NoEvents;
        impl Dispatch<WlRegistry, GlobalListContents> for NoEvents {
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
        Ok(registry_queue_init::<NoEvents>(&Connection::from_socket(self.connect()?.0)?)?.0.contents().clone_list())
    }
}

impl Drop for ServerThread {
    fn drop(&mut self) {
        self.call(|compositor| compositor.exit_status = Some(0));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
