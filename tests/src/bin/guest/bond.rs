//! A bond stays up while XDP goes onto its legs.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use quicstamp_daemon::hardware::{Nic, Probe};
use quicstamp_tests::nic::{InProcess, SimulatedNic};
use quicstamp_tests::{Rig, eventually};

use crate::devices::{add_member, on_both};

/// No virtual device stays down after an attach, so a simulated NIC takes its link down.
pub(crate) fn one_leg_waits_for_the_other() {
    let rig = Arc::new(Rig::without_daemon());
    on_both(&rig, "ip link add both up type bond mode balance-rr miimon 100 updelay 500");
    let legs = ["first", "second"];
    legs.into_iter().for_each(|leg| add_member(&rig, leg));
    let legs_up = |rig: &Rig| {
        Rig::sh(&rig.server, "ip -details link show master both").matches("mii_status UP").count()
    };
    eventually("both legs are up", || legs_up(&rig) == 2);

    let seen = Arc::new(Mutex::new(Vec::new()));
    let nics = legs.map(|leg| {
        let (nic, rig, seen) = (SimulatedNic::new(None), rig.clone(), seen.clone());
        let index = rig.server.namespace.enter(|| Ok(nix::net::if_::if_nametoindex(leg)?)).unwrap();
        nic.on_set_stamping(move || {
            seen.lock().unwrap().push(legs_up(&rig));
            Rig::sh(&rig.client, &format!("ip link set {leg} down"));
            let rig = rig.clone();
            thread::spawn(move || {
                thread::sleep(Duration::from_secs(2));
                Rig::sh(&rig.client, &format!("ip link set {leg} up"));
            });
        });
        (index, nic)
    });
    let probe: Probe = Arc::new(move |index| {
        Ok(nics.iter().find(|nic| nic.0 == index).unwrap().1.clone() as Arc<dyn Nic>)
    });
    let mut config = InProcess::config(&rig);
    (config.interfaces, config.pin) = (vec!["both".into()], false);
    let _daemon = InProcess::start_on(&rig, config, probe).unwrap();
    assert_eq!(*seen.lock().unwrap(), [2, 2], "each was touched while both were up");
}
