- id: deploy
  execute-command: /srv/deploy.sh
  command-working-directory: /srv
  response-message: Déployé
  pass-arguments-to-command:
    - {source: payload, name: head_commit.id}
    - {source: string, name: --café}
  pass-environment-to-command:
    - {source: header, name: X-GitHub-Event, envname: EVENT}
  trigger-rule:
    and:
      - match:
          type: payload-hmac-sha256
          secret: not-a-real-secret
          parameter: {source: header, name: X-Hub-Signature-256}
      - match:
          type: value
          value: refs/heads/main
          parameter: {source: payload, name: ref}
- id: open
  execute-command: /bin/true
