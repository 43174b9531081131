//! Models by name, from the Hugging Face hub into its usual cache.

mod blob;
mod client;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use client::{Answer, Client, header, is_word, retry};
use hf_hub::{Cache, CacheRepo, Repo};

use crate::checksum::cache_home;
use crate::families;
use crate::pretrained::{ADAPTER, CONFIG, INDEX, WEIGHTS, shards};
use crate::text::read_small_text;
use crate::tokenizer::{NAMED_TEMPLATES, TOKENIZER_FILES};

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// A variable that names a path, with `~` and `$NAME` expanded as huggingface_hub expands them.
fn path_variable(name: &str) -> Option<PathBuf> {
    let (text, home) = (variable(name)?, || std::env::home_dir().map(|home| home.display().to_string()));
    Some(shellexpand::full_with_context_no_errors(&text, home, variable).as_ref().into())
}

/// `model` itself if that exists. Otherwise it may be `name`, `owner/name`, or `owner/name/any/file.gguf`.
pub fn resolve(model: &Path) -> Result<PathBuf> {
    let text = model.to_str().unwrap_or_default();
    let (parts, is_file) = (text.split('/').collect::<Vec<_>>(), text.ends_with(".gguf"));
    let is_name = parts.iter().all(|part| is_word(part))
        && is_file == (parts.len() > 2)
        && !text.ends_with(".safetensors");
    if model.exists() || !is_name {
        return Ok(model.into());
    }
    let (name, file) = parts.split_at(parts.len().min(2));
    let fetch = || Hub::new(name.join("/"))?.fetch(is_file.then(|| file.join("/")).as_deref());
    fetch().with_context(|| {
        format!("cannot use {text} as a model: it is no file or folder here, and cannot be had from the hub")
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
    client: Client,
    cache: CacheRepo,
    blobs: PathBuf,
    /// The commit of the first file, which the others must share.
    commit: Option<String>,
    /// With a copy in the cache, the hub is not worth waiting for.
    is_patient: bool,
}

impl Hub {
    fn new(name: String) -> Result<Self> {
        let caches =
            path_variable("XDG_CACHE_HOME").or_else(cache_home).map(|caches| caches.join("huggingface"));
        let home = path_variable("HF_HOME")
            .or(caches)
            .context("there is no home folder for its cache: set HF_HOME")?;
        let stored = || fs::read_to_string(path_variable("HF_TOKEN_PATH").unwrap_or(home.join("token"))).ok();
        let token = variable("HF_TOKEN").or_else(|| variable("HUGGING_FACE_HUB_TOKEN")).or_else(stored);
        let token = token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty());
        ensure!(
            token.iter().flat_map(|token| token.bytes()).all(|byte| byte.is_ascii_graphic()),
            "HF_TOKEN is not a token"
        );
        let cache = Cache::new(
            ["HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"]
                .into_iter()
                .find_map(path_variable)
                .unwrap_or(home.join("hub")),
        );
        let endpoint = variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
        Ok(Self {
            client: Client::new(endpoint.trim_end_matches('/').into(), token),
            blobs: cache.path().join(Repo::model(name.clone()).folder_name()).join("blobs"),
            cache: cache.model(name.clone()),
            name,
            commit: None,
            is_patient: true,
        })
    }

    /// The model's folder with the files that we need, or the one `file`.
    fn fetch(mut self, file: Option<&str>) -> Result<PathBuf> {
        let folder = || {
            Some(self.cache.get(CONFIG)?.parent()?.to_owned())
                .filter(|folder| crate::pretrained::open(folder).is_ok())
        };
        let cached = file.map_or_else(folder, |file| self.cache.get(file));
        if variable("HF_HUB_OFFLINE")
            .is_some_and(|value| ["1", "true", "yes", "on"].contains(&value.to_lowercase().as_str()))
        {
            return cached
                .context("it is not in the cache, and HF_HUB_OFFLINE is set: unset that, or check the path");
        }
        self.is_patient = cached.is_none();
        let fetched = match file {
            Some(file) => self.get(file).and_then(|path| {
                path.with_context(|| format!("there is no such model, or it has no {file}: check its name"))
            }),
            None => self.get_folder(),
        };
        match (fetched, cached) {
            (Err(error), Some(cached)) => {
                eprintln!("note: the cached copy of {} is used: {error:#}", self.name);
                Ok(cached)
            }
            (fetched, _) => fetched.and_then(|path| {
                Ok(self.cache.create_ref(self.commit.as_deref().unwrap_or_default()).map(|()| path)?)
            }),
        }
    }

    fn get_folder(&mut self) -> Result<PathBuf> {
        if self.get(ADAPTER)?.is_some() {
            bail!(
                "it holds an adapter ({ADAPTER}), which would be left out: merge that into its model first"
            );
        }
        let path = self
            .get(CONFIG)?
            .with_context(|| format!("there is no such model, or it has no {CONFIG}: check its name"))?;
        // Before gigabytes come down.
        let (config, _) = families::from_json(&read_small_text(&path, 16 << 20)?).context(CONFIG)?;
        let (folder, for_tools) =
            (path.parent().unwrap_or(&path), format!("{NAMED_TEMPLATES}/tool_use.jinja"));
        TOKENIZER_FILES.into_iter().chain([&*for_tools]).try_for_each(|name| self.get(name).map(drop))?;
        if self.get(WEIGHTS)?.is_none() {
            self.get(INDEX)?.context(
                "it has no safetensors: name a model that has, or one of its files as owner/name/file.gguf",
            )?;
            for shard in shards(folder, families::of(&config).context("its family is not known")?)? {
                self.get(&shard)?.with_context(|| format!("it has no {}", shard.escape_debug()))?;
            }
        }
        Ok(folder.into())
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
        let ask = || self.client.ask(&self.name, file, None);
        let answer = if self.is_patient { retry(|_| ask()) } else { ask() };
        let Some(Answer { response, commit, etag }) = answer? else { return Ok(None) };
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
            blob::download(&blob, file, size, |from| self.client.ask(&self.name, file, Some(from)))
                .with_context(|| {
                    format!("the download of {file} broke off; run the command again to go on")
                })?;
            blob::link(&blob, &path, file.split('/').count())?;
        }
        Ok(Some(path))
    }
}
