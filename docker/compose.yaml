# POSTGRES_PASSWORD=... docker compose -f docker/compose.yaml up
services:
  cottle:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the superuser}
    ports:
      - 127.0.0.1:5432:5432
    volumes:
      - data:/var/lib/postgresql
    restart: unless-stopped

volumes:
  data:
