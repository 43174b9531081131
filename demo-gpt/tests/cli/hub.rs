//! Models by name, from a hub on the loopback interface.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::Output;
use std::sync::{Arc, Mutex};

use crate::pretrained::{EVALUATE, gemma};
use crate::sandbox::*;

const TOKEN: &str = "hf_secret";

struct Mock {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
}

/// `answer` gets each request's lines, in lower case, and how many like it came before.
fn serve(answer: impl Fn(&str, usize) -> Vec<u8> + Send + 'static) -> Mock {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mock =
        Mock { address: format!("http://{}", listener.local_addr().unwrap()), requests: Arc::default() };
    let requests = mock.requests.clone();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines =
                BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
            let (request, mut requests) =
                (lines.collect::<Vec<_>>().join("\n").to_lowercase(), requests.lock().unwrap());
            _ = stream.write_all(&answer(&request, requests.iter().filter(|old| **old == request).count()));
            requests.push(request);
        }
    });
    mock
}

fn response(status: u16, headers: &str, len: usize, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status} X\r\nconnection: close\r\nx-repo-commit: abc\r\n{headers}content-length: {len}\r\n\r\n").as_bytes(), body].concat()
}

fn file_of(request: &str) -> &str {
    request.split(' ').nth(1).unwrap().rsplit('/').next().unwrap()
}

/// A gated model, whose files lie on a second host that breaks off the first download of each shard.
fn hub(folder: PathBuf) -> [Mock; 2] {
    let own_folder = folder.clone();
    let store = serve(move |request, before| {
        let bytes = std::fs::read(own_folder.join(file_of(request))).unwrap();
        match request
            .split_once("range: bytes=")
            .map(|(_, rest)| rest.split('-').next().unwrap().parse::<usize>().unwrap())
        {
            Some(from) => response(206, "", bytes.len() - from, &bytes[from..]),
            None if request.starts_with("head") => response(200, "", bytes.len(), b""),
            None if before == 0 && request.contains("00001-of") => {
                response(200, "", bytes.len(), &bytes[..999])
            }
            None => response(200, "", bytes.len(), &bytes),
        }
    });
    let address = store.address.clone();
    let front = serve(move |request, _| match file_of(request) {
        _ if !request.contains("/some/model/") => response(401, "", 0, b""),
        _ if !request.contains(TOKEN) => response(401, "x-error-code: GatedRepo\r\n", 0, b""),
        file if folder.join(file).exists() => {
            response(302, &format!("location: {address}/{file}\r\nx-linked-etag: \"{file}\"\r\n"), 0, b"")
        }
        _ => response(404, "", 0, b""),
    });
    [front, store]
}

#[test]
fn a_name_is_fetched_once_and_each_failure_says_what_to_do() {
    let sandbox = gemma();
    let [front, store] = hub(sandbox.path("gemma/folder"));
    let run = |arguments: &str, variables: &[(&str, &str)]| {
        let mut command = sandbox.launch("", &format!("{EVALUATE} --json --model {arguments}"));
        command
            .env_clear()
            .env("HF_ENDPOINT", &front.address)
            .env("HF_HOME", sandbox.path("home"))
            .envs(variables.iter().copied())
            .output()
            .unwrap()
    };
    let fails = |output: Output, cause: &str| {
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(error.contains(cause) && error.lines().count() == 1 && !error.contains(TOKEN), "{error}");
    };
    let (token, offline) = ([("HF_TOKEN", TOKEN)], [("HF_HUB_OFFLINE", "1")]);
    fails(run("some/model", &offline), "HF_HUB_OFFLINE is set");
    fails(run("gemma/typo", &token), "cannot use gemma/typo as a model");
    assert!(front.requests.lock().unwrap().is_empty());
    fails(run("some/typo", &token), "check its name");
    fails(run("some/model", &[]), "it is gated");
    fails(run("some/model", &token), "run the command again");
    let expected = &last_json(&run("gemma/folder", &[]))["val_loss"];
    assert_eq!(&last_json(&run("some/model --out run", &token))["val_loss"], expected);
    assert_eq!(&last_json(&run("some/model", &offline))["val_loss"], expected);

    assert!(
        sandbox.path("home/hub/models--some--model/snapshots/abc/config.json").exists()
            && !sandbox.text("run/settings.json").contains(TOKEN)
    );
    let asked = store.requests.lock().unwrap().concat();
    assert!(asked.contains("range: bytes=999-") && !asked.contains(TOKEN));
}
