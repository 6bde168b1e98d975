//! What all connections of a binding share, on any stack.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use quicstamp_store::{Book, Keys};

use crate::Config;
use crate::wire::intake::Intake;

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) intake: Arc<Intake>,
    pub(crate) keys: Arc<Keys>,
    pub(crate) book: Arc<Book>,
    /// Whether the binding's runtime has been handed out, so that a new connection will have turns.
    pub(crate) has_runtime: AtomicBool,
    /// Whether the stack has been caught breaking an assumption. New connections then offer nothing.
    pub(crate) distrusts_stack: AtomicBool,
}

impl Shared {
    pub(crate) fn new(config: &Config) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone(),
            intake: Arc::new(Intake::new(config)),
            keys: config.keys.clone().unwrap_or_default(),
            book: Arc::default(),
            has_runtime: false.into(),
            distrusts_stack: false.into(),
        })
    }
}
