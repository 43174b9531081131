//! Models by name, from the Hugging Face hub into its usual cache.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use hf_hub::{Cache, CacheRepo, Repo};
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};

use crate::pretrained::{CONFIG, INDEX, WEIGHTS, shards};
use crate::progress::byte_progress;
use crate::text::read_small_text;
use crate::tokenizer::KIT_FILES;

const PATIENCE: Duration = Duration::from_secs(120);
const MOST_REDIRECTS: usize = 8;

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

/// `model` itself, unless it is `owner/name` or `owner/name/file.gguf` and nothing here is called `owner`.
pub fn resolve(model: &Path) -> Result<PathBuf> {
    let parts: Vec<&str> = model.to_str().unwrap_or_default().split('/').collect();
    let is_name = parts.iter().all(|part| is_word(part))
        && parts.len() == 2 + usize::from(parts.concat().ends_with(".gguf"));
    if model.exists() || !is_name || Path::new(parts[0]).exists() {
        return Ok(model.into());
    }
    let fetch = || Hub::new(parts[..2].join("/"))?.fetch(parts.get(2).copied());
    fetch().with_context(|| {
        format!("{} is no file or folder here, and cannot be had from the hub", model.display())
    })
}

/// The name of a model whose folder lies in the cache.
pub fn name_of(folder: &Path) -> Option<String> {
    let repo =
        folder.parent().filter(|parent| parent.ends_with("snapshots"))?.parent()?.file_name()?.to_str()?;
    Some(repo.strip_prefix("models--")?.replace("--", "/"))
}

struct Hub {
    name: String,
    endpoint: String,
    token: Option<String>,
    cache: CacheRepo,
    blobs: PathBuf,
    agent: Agent,
    /// The commit of the first file, which the others must share.
    commit: Option<String>,
}

/// The hub's answer for a file, and what it said of that file's version on the way.
struct Answer {
    response: Response<Body>,
    commit: Option<String>,
    etag: Option<String>,
}

fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

impl Hub {
    fn new(name: String) -> Result<Self> {
        let caches = variable("XDG_CACHE_HOME")
            .map(PathBuf::from)
            .or(std::env::home_dir().map(|home| home.join(".cache")));
        let home = variable("HF_HOME").map(PathBuf::from).or(caches.map(|caches| caches.join("huggingface")));
        let usual =
            Cache::new(home.context("there is no home folder for its cache: set HF_HOME")?.join("hub"));
        let (token, cache) = (
            variable("HF_TOKEN").or_else(|| usual.token()),
            variable("HF_HUB_CACHE").map_or(usual, |path| Cache::new(path.into())),
        );
        ensure!(
            token.iter().flat_map(|token| token.bytes()).all(|byte| byte.is_ascii_graphic()),
            "HF_TOKEN is not a token"
        );
        let roots = rustls_native_certs::load_native_certs()
            .certs
            .into_iter()
            .map(|root| Certificate::from_der(&root).to_owned());
        #[allow(deprecated, reason = "the other provider takes minutes to build")]
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()));
        let config =
            Agent::config_builder().tls_config(tls.build()).http_status_as_error(false).max_redirects(0);
        Ok(Self {
            endpoint: variable("HF_ENDPOINT")
                .unwrap_or("https://huggingface.co".into())
                .trim_end_matches('/')
                .into(),
            token,
            blobs: cache.path().join(Repo::model(name.clone()).folder_name()).join("blobs"),
            cache: cache.model(name.clone()),
            name,
            agent: config
                .timeout_connect(Some(PATIENCE / 4))
                .timeout_per_read(Some(PATIENCE))
                .build()
                .new_agent(),
            commit: None,
        })
    }

    /// The model's folder with the files that we need, or the one `file`.
    fn fetch(mut self, file: Option<&str>) -> Result<PathBuf> {
        let first = file.unwrap_or(CONFIG);
        let cached = self
            .cache
            .get(first)
            .and_then(|path| if file.is_some() { Some(path) } else { Some(path.parent()?.into()) });
        if variable("HF_HUB_OFFLINE")
            .is_some_and(|value| ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str()))
        {
            return cached
                .context("it is not in the cache, and HF_HUB_OFFLINE is set: unset that, or check the path");
        }
        let path = match (self.get(first), cached) {
            (Err(error), Some(cached)) => {
                eprintln!("note: the cached copy of {} is used: {error:#}", self.name);
                return Ok(cached);
            }
            (found, _) => found?
                .with_context(|| format!("there is no such model, or it has no {first}: check its name"))?,
        };
        let folder = path.parent().unwrap_or(&path).to_owned();
        if file.is_none() {
            // Before gigabytes come down.
            let (config, _) =
                crate::families::from_json(&read_small_text(&path, 16 << 20)?).context(CONFIG)?;
            KIT_FILES.into_iter().try_for_each(|name| self.get(name).map(drop))?;
            if self.get(WEIGHTS)?.is_none() {
                self.get(INDEX)?.context("it has no safetensors: name a model that has, or one of its files as owner/name/file.gguf")?;
                for shard in
                    shards(&folder, crate::families::of(&config).context("its family is not known")?)?
                {
                    self.get(&shard)?.with_context(|| format!("it has no {}", shard.escape_debug()))?;
                }
            }
        }
        self.cache.create_ref(self.commit.as_deref().unwrap_or_default())?;
        Ok(if file.is_some() { path } else { folder })
    }

    /// Follows redirects, and shows the token to the endpoint's own host alone. `None` if there is no such file.
    /// It asks for the bytes `from` there on, or for the headers alone.
    fn ask(&self, file: &str, from: Option<u64>) -> Result<Option<Answer>> {
        let origin = |url: &str| {
            url.parse::<Uri>().ok().and_then(|uri| Some(format!("{}://{}", uri.scheme()?, uri.authority()?)))
        };
        let mut url = format!("{}/{}/resolve/main/{file}", self.endpoint, self.name);
        let (mut commit, mut etag) = (None, None);
        for _ in 0..MOST_REDIRECTS {
            let mut request = if from.is_some() { self.agent.get(&url) } else { self.agent.head(&url) };
            if let Some(token) = self.token.as_ref().filter(|_| origin(&url) == origin(&self.endpoint)) {
                request = request.header("Authorization", format!("Bearer {token}"));
            }
            if let Some(from @ 1..) = from {
                request = request.header("Range", format!("bytes={from}-"));
            }
            let response = request.call().map_err(|error| {
                anyhow!("there is no connection ({error}): check the network, HF_ENDPOINT and any proxy")
            })?;
            let word = |name| {
                header(&response, name)
                    .map(|value| value.trim_start_matches("W/").replace('"', ""))
                    .filter(|value| is_word(value))
            };
            (commit, etag) = (commit.or(word("x-repo-commit")), etag.or(word("x-linked-etag")));
            match (response.status().as_u16(), header(&response, "x-error-code")) {
                (200 | 206, _) => {
                    let etag = etag.or(word("etag"));
                    return Ok(Some(Answer { response, commit, etag }));
                }
                (300..=399, _) => {
                    let target = header(&response, "location").context("a redirect leads nowhere")?;
                    url = if target.starts_with('/') {
                        origin(&url).unwrap_or_default() + target
                    } else {
                        target.into()
                    };
                }
                (403, _) | (401, Some("GatedRepo")) => bail!(
                    "it is gated: accept its terms on its page, and set HF_TOKEN to a token of that account"
                ),
                (401, _) => bail!(
                    "there is no such model, or it is private or gated: check its name, or set HF_TOKEN"
                ),
                (404, _) => return Ok(None),
                (status, _) => bail!("the hub answered {status} for {file}: try again later"),
            }
        }
        bail!("the hub redirects without end")
    }

    /// The file's place in the cache, once it is whole.
    fn get(&mut self, file: &str) -> Result<Option<PathBuf>> {
        ensure!(file.split('/').all(is_word), "it names the file `{}`", file.escape_debug());
        if let Some(path) = self
            .commit
            .as_ref()
            .map(|commit| self.cache.pointer_path(commit).join(file))
            .filter(|path| path.exists())
        {
            return Ok(Some(path));
        }
        let Some(Answer { response, commit, etag }) = self.ask(file, None)? else { return Ok(None) };
        let (commit, etag) =
            commit.zip(etag).context("the answer names no version of the file: check HF_ENDPOINT")?;
        ensure!(
            *self.commit.get_or_insert(commit.clone()) == commit,
            "it changed during the download: run the command again"
        );
        let (path, blob) = (self.cache.pointer_path(&commit).join(file), self.blobs.join(&etag));
        let size =
            header(&response, "content-length").and_then(|size| size.parse().ok()).filter(|&size| size > 0);
        if !path.exists() {
            let folders = [&self.blobs, path.parent().unwrap_or(&path)];
            folders
                .iter()
                .try_for_each(fs::create_dir_all)
                .with_context(|| format!("cannot write to {}: see HF_HOME", self.blobs.display()))?;
            self.download(file, &etag, size).with_context(|| {
                format!("the download of {file} broke off; run the command again to go on")
            })?;
            link(&blob, &path, file.split('/').count())?;
        }
        Ok(Some(path))
    }

    fn download(&self, file: &str, etag: &str, size: Option<u64>) -> Result<()> {
        let (blob, partial) = (self.blobs.join(etag), self.blobs.join(format!("{etag}.partial")));
        let mut target = File::options().create(true).append(true).open(&partial)?;
        // Another process may be fetching the same file.
        _ = target.lock();
        if blob.exists() {
            _ = fs::remove_file(&partial);
            return Ok(());
        }
        let mut held = Some(target.metadata()?.len()).filter(|&held| size > Some(held)).unwrap_or(0);
        let offer = self.ask(file, Some(held))?.context("it has gone")?;
        if offer.response.status() != 206 {
            held = target.set_len(0).map(|()| 0)?;
        }
        let progress = byte_progress(file, size.unwrap_or(0)).with_position(held);
        if progress.is_hidden() && size > Some(10 << 20) {
            eprintln!("fetching {file}, {}", crate::units::Bytes(size.unwrap_or(0)));
        }
        let copied = io::copy(&mut progress.wrap_read(offer.response.into_body().into_reader()), &mut target);
        progress.finish_and_clear();
        let is_whole = size.is_none_or(|size| copied.as_ref().is_ok_and(|copied| held + copied == size));
        copied?;
        // A large file's tag is its SHA-256.
        if !is_whole || (etag.len() == 64 && sha256(&partial)? != etag) {
            fs::remove_file(&partial)?;
            bail!("what came is damaged");
        }
        target.sync_all()?;
        Ok(fs::rename(partial, blob)?)
    }
}

fn sha256(path: &Path) -> io::Result<String> {
    struct Hasher(ring::digest::Context);
    impl Write for Hasher {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.update(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut hasher = Hasher(ring::digest::Context::new(&ring::digest::SHA256));
    io::copy(&mut File::open(path)?, &mut hasher)?;
    Ok(hasher.0.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
}

/// A snapshot's file, `depth` folders down, is a relative link where the system has those.
#[cfg_attr(not(unix), allow(unused_variables))]
fn link(blob: &Path, path: &Path, depth: usize) -> io::Result<()> {
    _ = fs::remove_file(path);
    #[cfg(unix)]
    if std::os::unix::fs::symlink(
        Path::new(&"../".repeat(depth + 1)).join("blobs").join(blob.file_name().unwrap_or_default()),
        path,
    )
    .is_ok()
    {
        return Ok(());
    }
    fs::rename(blob, path)
}
