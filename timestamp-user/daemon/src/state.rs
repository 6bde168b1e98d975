use std::sync::Arc;

use tokio::sync::{Mutex, watch};

use crate::interfaces::{Interfaces, View};
use crate::listeners::Listeners;
use crate::pins::Pins;
use crate::status::Status;
use crate::trust::Trust;

/// What the daemon's tasks share.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) listeners: Blocking<Listeners>,
    pub(crate) interfaces: Blocking<Interfaces>,
    pub(crate) view: watch::Sender<View>,
    pub(crate) pins: Arc<Pins>,
    pub(crate) trust: Arc<Trust>,
}

impl State {
    pub(crate) async fn status(&self) -> Status {
        let interfaces = self.view.borrow().status();
        let mut listeners = self.listeners.0.lock().await;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pin_dir: self.pins.directory().map(|path| path.to_string_lossy().into_owned().into()),
            counters: interfaces.iter().map(|interface| interface.counters).sum(),
            interfaces,
            listeners: listeners.status(),
            withheld: listeners.withheld(),
            ring_bytes: listeners.ring_bytes(),
        }
    }
}

/// A value whose methods wait for the kernel, and so must run off the event loop.
pub(crate) struct Blocking<T>(pub(crate) Arc<Mutex<T>>);

impl<T: Send + 'static> Blocking<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    pub(crate) async fn with<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> R {
        let mut value = self.0.clone().lock_owned().await;
        off_the_loop(move || work(&mut value)).await
    }
}

/// Runs `work` on a thread that may block.
pub(crate) async fn off_the_loop<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> R {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

impl<T> Clone for Blocking<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
