//! Tells whether someone has written to a config file and not yet closed it. Only Linux can say;
//! elsewhere the quiet time stands alone.

#[cfg(target_os = "linux")]
pub use linux::Writers;

#[cfg(not(target_os = "linux"))]
pub struct Writers;

#[cfg(not(target_os = "linux"))]
impl Writers {
    pub fn watch(_: &crate::config::Stamps) -> Self {
        Self
    }

    pub fn follow(&mut self, _: &crate::config::Stamps) {}

    pub fn are_writing(&mut self) -> bool {
        false
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::{HashMap, HashSet};
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::os::unix::ffi::OsStrExt;
    use std::path::Path;
    use std::time::{Duration, Instant};

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};

    use crate::config::Stamps;

    /// The length of the kernel's own queue.
    const MAX_EVENTS: usize = 16_384;
    const MAX_OTHER_FILES: usize = 4096;
    /// The kernel merges like events and can lose some, so a count of closes may stay short for ever.
    const DOUBT: Duration = Duration::from_secs(300);

    /// A file, by its folder's watch and its name.
    type Name = (i32, Vec<u8>);

    pub struct Writers {
        inotify: Option<OwnedFd>,
        followed: HashSet<Name>,
        open: OpenFiles,
    }

    /// The files that are being written. Those that the config does not name count too, since one
    /// may be renamed into place, or be named by the next config.
    #[derive(Default)]
    struct OpenFiles {
        files: HashMap<Name, OpenFile>,
        /// Between the two events of a rename, with the number that pairs them.
        moving: Option<(u32, OpenFile)>,
    }

    /// An event does not say whose it is. `touch` opens and closes a file as a writer does, so
    /// the first writer has gone only once there have been more closes than opens.
    #[derive(Default)]
    struct OpenFile {
        /// Since the first write, less those that proved to be a reader's.
        opens: u32,
        closes: u32,
        /// Since when the writer may have gone, for all that can be told.
        doubted: Option<Instant>,
    }

    impl Writers {
        pub fn watch(files: &Stamps) -> Self {
            let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC);
            let inotify =
                inotify.inspect_err(|error| tracing::warn!("open writers of the config cannot be seen: {error}"));
            let mut writers = Self { inotify: inotify.ok(), followed: HashSet::new(), open: OpenFiles::default() };
            writers.follow(files);
            writers
        }

        /// Folders are watched rather than files, so that a file which is made anew is seen from its first byte.
        pub fn follow(&mut self, files: &Stamps) {
            let Some(inotify) = &self.inotify else { return };
            let events =
                WatchFlags::OPEN | WatchFlags::MODIFY | WatchFlags::CLOSE | WatchFlags::DELETE | WatchFlags::MOVE;
            let watch = |path: &Path| {
                let real = path.canonicalize().or_else(|_| std::path::absolute(path)).ok()?;
                // Without this flag, the old file's writer would still be reported under the new file's name.
                let folder = inotify::add_watch(inotify, real.parent()?, events | WatchFlags::EXCL_UNLINK).ok()?;
                Some((folder, real.file_name()?.as_bytes().to_vec()))
            };
            self.followed = files.paths().filter_map(watch).collect();
        }

        pub fn are_writing(&mut self) -> bool {
            let Some(inotify) = &self.inotify else { return false };
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut events = Reader::new(inotify, &mut buffer);
            let mut count = 0;
            // What has been read into the buffer would be lost.
            while count <= MAX_EVENTS || !events.is_buffer_empty() {
                let Ok(event) = events.next() else { break };
                let name = (event.wd(), event.file_name().map(|name| name.to_bytes().to_vec()).unwrap_or_default());
                let has_room = self.open.files.len() < MAX_OTHER_FILES || self.followed.contains(&name);
                if has_room || !event.events().contains(ReadFlags::MODIFY) {
                    self.open.note(name, event.events(), event.cookie());
                }
                count += 1;
            }
            self.open.files.retain(|_, file| file.doubted.is_none_or(|since| since.elapsed() < DOUBT));
            self.open.files.keys().any(|name| self.followed.contains(name))
        }
    }

    impl OpenFiles {
        fn note(&mut self, name: Name, event: ReadFlags, cookie: u32) {
            match event {
                ReadFlags::QUEUE_OVERFLOW => self.files.values_mut().for_each(OpenFile::doubt),
                ReadFlags::MODIFY => self.files.entry(name).or_default().write(),
                ReadFlags::DELETE => drop(self.files.remove(&name)),
                ReadFlags::MOVED_FROM => self.moving = self.files.remove(&name).map(|file| (cookie, file)),
                ReadFlags::MOVED_TO => {
                    self.files.remove(&name);
                    self.files.extend(self.moving.take_if(|(pair, _)| *pair == cookie).map(|(_, file)| (name, file)));
                }
                _ => {
                    let Some(file) = self.files.get_mut(&name) else { return };
                    file.count(event);
                    if file.closes > file.opens {
                        self.files.remove(&name);
                    }
                }
            }
        }
    }

    impl OpenFile {
        fn write(&mut self) {
            if self.doubted.is_some() {
                self.doubt();
            }
        }

        fn doubt(&mut self) {
            self.doubted = Some(Instant::now());
        }

        fn count(&mut self, event: ReadFlags) {
            match event {
                ReadFlags::OPEN => self.opens = self.opens.saturating_add(1),
                ReadFlags::CLOSE_NOWRITE => self.opens = self.opens.saturating_sub(1),
                ReadFlags::CLOSE_WRITE => {
                    self.closes = self.closes.saturating_add(1);
                    self.doubt();
                }
                _ => {}
            }
        }
    }
}
