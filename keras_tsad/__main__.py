from keras_tsad.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
