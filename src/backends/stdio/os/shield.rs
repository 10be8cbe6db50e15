//! Keeps children, which run as the same Unix user, from reading Doorward's environment and memory.

use std::io;

/// Call it on the thread that is about to start a child: capabilities belong to a thread.
#[cfg(target_os = "linux")]
pub fn raise() -> io::Result<()> {
    use rustix::process::{DumpableBehavior, geteuid, set_dumpable_behavior};
    use rustix::thread::{
        CapabilitySet, capabilities, capability_is_in_bounding_set, remove_capability_from_bounding_set,
        set_capabilities,
    };

    // With this, /proc/PID/environ, /proc/PID/mem and ptrace need one of the capabilities below.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    let prying = CapabilitySet::SYS_PTRACE | CapabilitySet::SYS_ADMIN | CapabilitySet::PERFMON;
    let mut sets = capabilities(None)?;
    if sets.inheritable.intersects(prying) {
        sets.inheritable.remove(prying);
        set_capabilities(None, sets)?;
    }
    // A program that root starts gets all of the bounding set.
    if geteuid().is_root() {
        for capability in prying.iter().filter(|it| capability_is_in_bounding_set(*it) == Ok(true)) {
            remove_capability_from_bounding_set(capability)
                .map_err(|_| io::Error::other("root's capabilities cannot be taken from it; run as another user"))?;
        }
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub fn raise() -> io::Result<()> {
    Ok(())
}
