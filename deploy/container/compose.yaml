# Put ca.pem and ca.key beside this file, readable by user 65532, and four URL-safe passwords in .env.
name: recant

x-recant: &recant
  image: recant:0.1.0
  build: { context: ../.., dockerfile: deploy/container/Containerfile, target: recant }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  depends_on: { roles: { condition: service_completed_successfully } }

x-responder: &responder
  <<: *recant
  image: recant-responder:0.1.0
  build: { context: ../.., dockerfile: deploy/container/Containerfile, target: recant-responder }
  environment:
    RECANT_DATABASE: postgres://recant_responder:${RESPONDER_PASSWORD:?}@postgres/recant

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: recant
      POSTGRES_PASSWORD: ${OWNER_PASSWORD:?}
    volumes: ["database:/var/lib/postgresql/data"]

  migrate:
    <<: *recant
    restart: "no"
    depends_on: [postgres]
    command: [migrate, --wait-for-database, 2m]
    environment:
      RECANT_DATABASE: &owner postgres://recant:${OWNER_PASSWORD:?}@postgres/recant

  roles:
    <<: *recant
    restart: "no"
    depends_on: { migrate: { condition: service_completed_successfully } }
    command: [roles, "--responder-password=env:RESPONDER", "--refresher-password=env:REFRESHER", "--api-password=env:API"]
    environment:
      RECANT_DATABASE: *owner
      RESPONDER: ${RESPONDER_PASSWORD:?}
      REFRESHER: ${REFRESHER_PASSWORD:?}
      API: ${API_PASSWORD:?}

  refresher:
    <<: *recant
    command: [refresh, --watch, --config, /etc/recant.toml]
    environment:
      RECANT_DATABASE: postgres://recant_refresher:${REFRESHER_PASSWORD:?}@postgres/recant
    volumes: ["./recant.toml:/etc/recant.toml:ro"]
    secrets: [ca.pem, ca.key]

  api:
    <<: *recant
    command: [api, --config, /etc/recant.toml]
    environment:
      RECANT_DATABASE: postgres://recant_api:${API_PASSWORD:?}@postgres/recant
    volumes: ["./recant.toml:/etc/recant.toml:ro"]
    ports: ["127.0.0.1:8889:8889"]

  responder-1:
    <<: *responder
    ports: ["127.0.0.1:8881:8888"]

  responder-2:
    <<: *responder
    ports: ["127.0.0.1:8882:8888"]

secrets:
  ca.pem: { file: ca.pem }
  ca.key: { file: ca.key }

volumes:
  database:
