//! Lets a task inside the simulation act on the simulator, which is possible only between steps.

use std::cell::RefCell;

use tokio::sync::oneshot;
use turmoil::Sim;

type Action = Box<dyn FnOnce(&mut Sim<'static>)>;

/// The actions that wait for the end of the current step.
#[derive(Default)]
pub struct Control(RefCell<Vec<Action>>);

impl Control {
    /// Runs `action` before the next step, and returns its result.
    pub async fn run<T: 'static>(
        &self,
        action: impl FnOnce(&mut Sim<'static>) -> T + 'static,
    ) -> T {
        let (send, result) = oneshot::channel();
        self.0.borrow_mut().push(Box::new(move |sim| drop(send.send(action(sim)))));
        result.await.expect("every action is run")
    }

    pub fn run_waiting_actions(&self, sim: &mut Sim<'static>) {
        self.0.take().into_iter().for_each(|action| action(sim));
    }
}
