//! Serves a group of requests, in order, with one commit.

use std::path::PathBuf;

use redb::{Database, Error, ReadableDatabase, ReadableTable};
use robot_broker_plugin::CallId;
use robot_broker_plugin::messages::blackboard::Change;
use robot_broker_plugin::values::{Lists, Types};

use crate::request::{Job, MAX_REPLY_BYTES, Reply, Request};
use crate::tables::{LATEST, OLDER, Row, Tables, Writer};
use crate::{Config, file};

pub(crate) struct Answer {
    pub call: Option<CallId>,
    pub reply: Reply,
    pub change: Option<Change>,
    pub error: Option<String>,
}

/// The answers to the first jobs of a group. The rest would have made them too large.
#[derive(Default)]
pub(crate) struct Batch {
    pub answers: Vec<Answer>,
    /// The size of those jobs.
    pub job_bytes: usize,
    /// How the commit went, if there was one.
    pub commit: Option<Result<(), String>>,
}

pub(crate) struct Store {
    /// `None` after a failure, from which redb recovers only by opening the file again.
    database: Option<Database>,
    path: PathBuf,
    config: Config,
    types: Types,
}

type Parsed<'a> = (&'a Job, Result<Request, String>);

impl Answer {
    fn new(job: &Job, reply: Reply) -> Self {
        Self { call: job.call, reply, change: None, error: None }
    }

    fn failed(job: &Job, why: &str) -> Self {
        Self { error: Some(why.to_owned()), ..Self::new(job, job.failure(why.to_owned())) }
    }

    fn changed(job: &Job, change: Change) -> Self {
        let any = !(change.names.is_empty() && change.deleted.is_empty());
        let change = any.then(|| Change { time: Some(job.time.into()), ..change });
        Self { change, ..Self::new(job, job.stored(String::new())) }
    }
}

impl Store {
    pub fn new(database: Database, path: PathBuf, config: Config, types: Types) -> Self {
        Self { database: Some(database), path, config, types }
    }

    pub fn serve(&mut self, jobs: &[Job]) -> Batch {
        let parsed: Vec<Parsed> =
            jobs.iter().map(|job| (job, job.parse(&self.config, &self.types))).collect();
        let mut batch = Batch::default();
        let mut refusal = String::new();
        if parsed.iter().any(|(_, request)| request.as_ref().is_ok_and(Request::writes)) {
            let written = self.with_database(|database, config| write(database, config, &parsed));
            match written {
                Ok(answers) => (batch.answers, batch.commit) = (answers, Some(Ok(()))),
                Err(error) => {
                    refusal = format!("cannot write the blackboard: {error}");
                    batch.commit = Some(Err(refusal.clone()));
                }
            }
        }
        if batch.answers.is_empty() {
            let answers = self.with_database(|database, _| read(database, &parsed, &refusal));
            batch.answers = answers.unwrap_or_else(|error| {
                let why = format!("cannot use the blackboard: {error}");
                jobs.iter().map(|job| Answer::failed(job, &why)).collect()
            });
        }
        batch.job_bytes = jobs[..batch.answers.len()].iter().map(|job| job.payload.len()).sum();
        batch
    }

    fn with_database<T>(
        &mut self,
        work: impl FnOnce(&Database, &Config) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let database = self.database.take().map_or_else(|| file::open(&self.path), Ok)?;
        work(&database, &self.config).inspect(|_| self.database = Some(database))
    }
}

fn write(database: &Database, config: &Config, parsed: &[Parsed]) -> Result<Vec<Answer>, Error> {
    let transaction = database.begin_write()?;
    let mut writer = Writer::new(&transaction)?;
    let answers = answer_each(parsed, |job, request| match request {
        Request::Set(lists, left_out) => Ok(match writer.set(lists, job.time, config)? {
            Ok(()) => {
                let Lists { names, rostypes, msgs } = lists.clone();
                let changed =
                    Answer::changed(job, Change { names, rostypes, msgs, ..Change::default() });
                match left_out {
                    Some(why) => Answer { change: changed.change, ..Answer::failed(job, why) },
                    None => changed,
                }
            }
            Err(why) => Answer::failed(job, &why),
        }),
        Request::Delete(names) => {
            Ok(Answer::changed(job, Change { deleted: writer.delete(names)?, ..Change::default() }))
        }
        _ => query(&writer.tables, job, request, ""),
    })?;
    writer.finish()?;
    transaction.commit()?;
    Ok(answers)
}

fn read(database: &Database, parsed: &[Parsed], refusal: &str) -> Result<Vec<Answer>, Error> {
    let transaction = database.begin_read()?;
    let tables =
        Tables { latest: transaction.open_table(LATEST)?, older: transaction.open_table(OLDER)? };
    answer_each(parsed, |job, request| query(&tables, job, request, refusal))
}

/// Answers a query. A write gets `refusal`.
fn query(
    tables: &Tables<
        impl ReadableTable<&'static str, Row<'static>>,
        impl ReadableTable<(&'static str, u64), Row<'static>>,
    >,
    job: &Job,
    request: &Request,
    refusal: &str,
) -> Result<Answer, Error> {
    Ok(match request {
        Request::Get(names) => Answer::new(job, job.values(tables.get(names)?)),
        Request::History(history) => Answer::new(job, job.values(tables.history(history)?)),
        Request::List(list) => Answer::new(job, Reply::Listing(tables.list(list)?)),
        Request::Set(..) | Request::Delete(_) => Answer::failed(job, refusal),
    })
}

fn answer_each(
    parsed: &[Parsed],
    mut answer: impl FnMut(&Job, &Request) -> Result<Answer, Error>,
) -> Result<Vec<Answer>, Error> {
    let (mut answers, mut bytes) = (Vec::new(), 0);
    for (job, request) in parsed {
        let next = match request {
            Ok(request) => answer(job, request)?,
            Err(why) => Answer::failed(job, why),
        };
        bytes += next.reply.size();
        answers.push(next);
        if bytes > MAX_REPLY_BYTES {
            break;
        }
    }
    Ok(answers)
}
