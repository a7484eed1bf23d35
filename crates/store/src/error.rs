pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A [`View::quick`](crate::View::quick) view was asked for slow work. Ask again on a thread
    /// that may block.
    #[error("the read needs a slow tier")]
    WouldBlock,

    #[error("{0}")]
    Disk(#[from] rocksdb::Error),

    #[error("damaged data: {0}")]
    Damaged(&'static str),

    #[error("{what} has format {found}, but this release reads formats up to {known}")]
    NewerFormat { what: &'static str, found: u64, known: u64 },
}

impl Error {
    /// Refuses data that a later release wrote.
    pub fn check_format(what: &'static str, found: u64, known: u64) -> Result<()> {
        if found > known { Err(Error::NewerFormat { what, found, known }) } else { Ok(()) }
    }
}
